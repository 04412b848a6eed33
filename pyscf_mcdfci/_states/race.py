"""Carries out the judge's decisions on the sectors' solvers."""

import numpy as np
from pyscf.lib.exceptions import WfnSymmetryError

from .._runtime.context import Context, Snapshot
from .._runtime.stops import Stop
from .._runtime.types import Reals
from .._sector.protocol import SectorSolver
from .._vectors.expansion import Expansion
from .._vectors.solution import Solution
from . import judge
from .contender import Contender
from .judge import Advance, Evidence, Finish, Narrow, Question, Standings, TooFew, Widen
from .seeds import Seeds

# The sign of a new vector is that of the largest of this many leading coefficients.
_SIGN_ROWS = 1000


class Race:
    def __init__(
        self, contenders: list[Contender], question: Question, seeds: Seeds, constant: float
    ) -> None:
        self.contenders = contenders
        self._question = question
        self._seeds = seeds
        self._constant = constant
        self._evidence: dict[int, Evidence] = {}
        self._steps_before = 0  # those of replaced solvers, less those that do not count

    @property
    def steps(self) -> int:
        return self._steps_before + sum(entry.solver.steps for entry in self.contenders)

    def evidence(self) -> list[Evidence]:
        for place, entry in enumerate(self.contenders):
            if place not in self._evidence:
                self._evidence[place] = entry.evidence(place)
        return [self._evidence[place] for place in range(len(self.contenders))]

    def standings(self) -> Standings:
        return judge.rank(self.evidence(), self._question)

    def run(self, context: Context) -> Stop:
        """Until the winners have converged, or a limit is reached."""
        while True:
            standings, decision = self._next()
            context.observe(
                self.steps,
                lambda: self.snapshot(standings),  # noqa: B023
                lambda: self.solution(with_products=True),
            )
            if isinstance(decision, Finish):
                return decision.stop
            if stop := context.stop(self.steps):
                return stop
            try:
                self._advance(decision, context.steps_left(self.steps), context.seconds_left)
            except TimeoutError:
                if not context.timed_out():
                    raise  # from a signal handler of the user's
                return Stop.MAX_TIME

    def scout(self, context: Context, until_size: float) -> Stop | None:
        """Until only winners are left to do, or a set has `until_size`. No step of it counts.

        Returns the stop if time ran out. That cuts no step short, so the solvers stay usable.
        """
        try:
            while True:
                standings, decision = self._next()
                if isinstance(decision, Finish):
                    return None
                context.group.stop_point()
                if context.timed_out():
                    return Stop.MAX_TIME
                evidence = self.evidence()
                pending = judge.unfinished(evidence, self._question, standings)
                solvers = [self.contenders[step.sector].solver for step in pending]
                size = max(solver.size for solver in solvers if solver.obstacle is None)
                if size >= until_size or judge.is_settled(evidence, standings):
                    return None
                self._advance(decision, 2**62, np.inf)
        finally:
            self._steps_before -= self.steps

    def replace(self, place: int, solver: SectorSolver) -> None:
        self._steps_before += self.contenders[place].solver.steps
        self.contenders[place].solver = solver
        self._evidence.pop(place, None)

    def polish(self) -> None:
        for root in self.standings().winners:
            self.contenders[root.sector].solver.polish()
        self._evidence.clear()

    def snapshot(self, standings: Standings) -> Snapshot:
        chosen = standings.chosen
        solvers = {root.sector: self.contenders[root.sector].solver for root in chosen}
        energies = np.array([root.energy for root in chosen])
        own = [solvers[root.sector].errors[root.index] for root in chosen]
        limits = np.sort([root.limit for root in standings.winners])
        return Snapshot(
            energies + self._constant,
            np.maximum(np.maximum(own, energies - limits), np.spacing(np.abs(energies) + 1)),
            sum(solver.determinants for solver in solvers.values()),
            lambda: np.array([self.contenders[r.sector].spin_squares()[r.index] for r in chosen]),
        )

    def solution(self, with_products: bool) -> Solution:
        standings = self.standings()
        chosen = standings.chosen
        parts, energies, places = [], [], []
        for sector, entry in enumerate(self.contenders):
            if own := [place for place, root in enumerate(chosen) if root.sector == sector]:
                weights = entry.purifying_rotation()[:, [chosen[place].index for place in own]]
                vectors = entry.solver.vectors(with_products=with_products)
                if not entry.warm:  # otherwise the signs are those of the caller's vectors
                    weights = weights * _leading_signs(vectors, weights)
                parts.append(vectors.combined(weights))
                lowest = entry.solver.energies[0]
                energies.extend(lowest + (entry.solver.energies - lowest) @ weights**2)
                places.extend(own)
        slopes = [self.contenders[r.sector].solver.forecast.slopes[r.index] for r in chosen]
        return Solution(
            parts,
            np.array(energies) + self._constant,
            self.snapshot(standings).errors[places],
            np.array(slopes)[places],
        )

    def _next(self) -> tuple[Standings, Advance | Finish]:
        """Changes the sectors' numbers of roots until the judge asks for something else."""
        while True:
            standings = self.standings()
            decision = judge.decide(self.evidence(), self._question, standings)
            if isinstance(decision, Widen):
                self._widen(decision)
            elif isinstance(decision, Narrow):
                entry = self.contenders[decision.sector]
                entry.dropped_limit = entry.solver.forecast.limits[decision.roots]
                self.replace(decision.sector, entry.solver.narrowed(decision.roots))
            elif isinstance(decision, TooFew):
                raise WfnSymmetryError(
                    f"nroots={self._question.nroots}, but only {len(standings.eligible)} of the "
                    "lowest states have the angular momentum of wfnsym. Ask for fewer, or use the "
                    "D2h or C2v subgroup"
                )
            else:
                return standings, decision

    def _advance(self, step: Advance, most_steps: int, most_seconds: float) -> None:
        del self._evidence[step.sector]
        self.contenders[step.sector].solver.advance(np.array(step.goals), most_steps, most_seconds)

    def _widen(self, step: Widen) -> None:
        entry = self.contenders[step.sector]
        old = entry.solver
        roots = min(old.roots + step.extra, old.dimension)
        self.replace(
            step.sector, old.widened(*self._seeds.start(entry.sector, roots, old.vectors()))
        )
        entry.dropped_limit = None


def _leading_signs(vectors: Expansion, weights: Reals) -> Reals:
    leading = np.einsum("nc,cs->ns", vectors.values[:_SIGN_ROWS], weights)
    up, down = vectors.group.largest(
        np.array([(sign * leading).max(axis=0, initial=0) for sign in (1, -1)])
    )
    return np.where(up < down - 1e-9, -1.0, 1.0)
