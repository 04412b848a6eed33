"""Carries out the judge's decisions on the sectors' solvers."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pyscf.lib.exceptions import WfnSymmetryError

from .._runtime.context import Context, Snapshot
from .._runtime.stops import Stop
from .._runtime.types import Reals
from .._sector.dense import DenseSector
from .._sector.protocol import SectorSolver
from .._vectors.expansion import Expansion
from .._vectors.solution import Solution
from . import judge
from .contender import Contender
from .judge import (
    Advance,
    Evidence,
    Finish,
    Narrow,
    Penalise,
    Question,
    Standings,
    TooFew,
    Widen,
    Witness,
)
from .regime import seconds_of
from .seeds import Seeds

# The sign of a new vector is that of the largest of this many leading coefficients.
_SIGN_ROWS = 1000


Review = Callable[["Race", bool], bool]


def _no_review(race: "Race", finished: bool) -> bool:
    return False


class SpinIntrusion(Exception):
    """The spin penalty is too small: see Penalise."""

    def __init__(self, lift: float) -> None:
        self.lift = lift


class Race:
    def __init__(
        self,
        contenders: list[Contender],
        question: Question,
        seeds: Seeds,
        constant: float,
        steps_before: int = 0,
    ) -> None:
        self.contenders = contenders
        self._question = question
        self._seeds = seeds
        self._constant = constant
        self._evidence: dict[int, Evidence] = {}
        self._spent_before = 0.0
        self._steps_before = steps_before  # those of replaced solvers, less those that do not count

    @property
    def steps(self) -> int:
        return self._steps_before + sum(entry.solver.steps for entry in self.contenders)

    @property
    def spent(self) -> float:
        """The modelled seconds of all its descents."""
        return self._spent_before + sum(seconds_of(entry.solver) for entry in self.contenders)

    @property
    def is_resizable(self) -> bool:
        return self._question.resizable

    def evidence(self) -> list[Evidence]:
        for place, entry in enumerate(self.contenders):
            if place not in self._evidence:
                self._evidence[place] = entry.evidence(place)
        return [self._evidence[place] for place in range(len(self.contenders))]

    def standings(self) -> Standings:
        return judge.rank(self.evidence(), self._question)

    def run(
        self,
        context: Context,
        review: Review = _no_review,
        must_step: bool = False,
    ) -> Stop:
        """Until the winners have converged, or a limit is reached.

        `review` may change the race between steps and at its finish, and says whether it did.
        With `must_step`, the first step is taken however late it is.
        """
        while True:
            standings, decision = self._next(review)
            context.observe(
                self.steps,
                lambda: self.snapshot(standings),  # noqa: B023
                lambda: self.solution(Stop.INTERRUPTED, for_checkpoint=True),
            )
            finished = decision == Finish(Stop.CONVERGED)
            stop = None if isinstance(decision, Finish) else context.stop(self.steps)
            if stop and not (must_step and stop is Stop.MAX_TIME):
                return stop
            try:
                if not stop and review(self, finished):
                    continue
                if isinstance(decision, Finish):
                    return decision.stop
                seconds = np.inf if must_step else context.seconds_left
                self._advance(decision, context.steps_left(self.steps), seconds)
                must_step = False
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
                context.pulse("trying all sectors")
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
        self._spent_before += seconds_of(self.contenders[place].solver)
        self.contenders[place].solver = solver
        self._evidence.pop(place, None)

    def hear(self, witnesses: Sequence[Witness]) -> None:
        self._question = replace(self._question, witnesses=witnesses)

    def count_from(self, steps: int) -> None:
        self._steps_before += steps - self.steps

    def polish(self) -> None:
        for root in self.standings().winners:
            self.contenders[root.sector].solver.polish()
        self._evidence.clear()

    def snapshot(self, standings: Standings) -> Snapshot:
        chosen = standings.chosen
        solvers = {root.sector: self.contenders[root.sector].solver for root in chosen}
        energies = np.array([root.energy for root in chosen])
        own = [solvers[root.sector].errors[root.index] for root in chosen]
        widening = standings.distrust - 1
        limits = np.sort([root.limit - widening * root.error for root in standings.winners])
        # The caller's state may have won by its head start.
        limits = np.minimum(limits, np.sort([r.limit for r in standings.eligible])[: len(limits)])
        return Snapshot(
            energies + self._constant,
            np.maximum(np.maximum(own, energies - limits), np.spacing(np.abs(energies) + 1)),
            sum(solver.determinants for solver in solvers.values()),
            lambda: np.array([self.contenders[r.sector].spin_squares()[r.index] for r in chosen]),
        )

    def solution(self, stop: Stop, for_checkpoint: bool) -> Solution:
        """A checkpoint also needs H c and, unless the race is over, all the other roots."""
        standings = self.standings()
        chosen = standings.chosen
        parts, rivals, energies, places = [], [], [], []
        lifts: list[float] = []
        for sector, entry in enumerate(self.contenders):
            own = [place for place, root in enumerate(chosen) if root.sector == sector]
            with_rivals = for_checkpoint and stop is not Stop.CONVERGED
            if not (own or with_rivals):
                continue
            columns, rotation = [chosen[place].index for place in own], entry.purifying_rotation()
            vectors = entry.solver.vectors(with_products=for_checkpoint)
            if with_rivals and len(columns) < vectors.columns:
                rivals.append(vectors.combined(np.delete(rotation, columns, axis=1)))
            if own:
                weights = rotation[:, columns]
                if not entry.warm:  # otherwise the signs are those of the caller's vectors
                    weights = weights * _leading_signs(vectors, weights)
                parts.append(vectors.combined(weights))
                lowest = entry.solver.energies[0]
                energies.extend(lowest + (entry.solver.energies - lowest) @ weights**2)
                lifts.extend(entry.lifts(parts[-1], weights))
                places.extend(own)
        forecasts = [(self.contenders[r.sector].solver.forecast, r.index) for r in chosen]
        slopes = [forecast.slopes[index] for forecast, index in forecasts]
        trends = [own.trends[index] if own.trends else None for own, index in forecasts]
        return Solution(
            parts,
            np.array(energies) + self._constant,
            self.snapshot(standings).errors[places],
            standings.distrust * np.array(slopes)[places],
            stop,
            penalty=self.contenders[0].penalty,
            lifts=np.array(lifts),
            trends=[trends[place] for place in places],
            rivals=rivals,
        )

    def _next(self, review: Review = _no_review) -> tuple[Standings, Advance | Finish]:
        """Changes the sectors' numbers of roots until the judge asks for something else."""
        while True:
            standings = self.standings()
            decision = judge.decide(self.evidence(), self._question, standings)
            if isinstance(decision, Widen):
                self._widen(decision)
                if len(self.standings().winners) == self._question.nroots:
                    review(self, False)
            elif isinstance(decision, Narrow):
                entry = self.contenders[decision.sector]
                entry.dropped_limit = entry.solver.forecast.limits[decision.roots]
                self.replace(decision.sector, entry.solver.narrowed(decision.roots))
            elif isinstance(decision, Penalise):
                raise SpinIntrusion(decision.lift)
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
        if isinstance(old, DenseSector):
            if entry.finds_room(roots):
                self.replace(step.sector, old.resized(roots))
            self._evidence.pop(step.sector, None)
        else:
            start = self._seeds.start(entry.sector, roots, old.vectors())
            self.replace(step.sector, old.widened(*start))
        entry.dropped_limit = None


def _leading_signs(vectors: Expansion, weights: Reals) -> Reals:
    leading = np.einsum("nc,cs->ns", vectors.values[:_SIGN_ROWS], weights)
    up, down = vectors.group.largest(
        np.array([(sign * leading).max(axis=0, initial=0) for sign in (1, -1)])
    )
    return np.where(up < down - 1e-9, -1.0, 1.0)
