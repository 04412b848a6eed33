"""Finds the lowest states of a problem, in the orbitals that it is given in."""

import math
from dataclasses import replace

import numpy as np
from pyscf.lib.exceptions import WfnSymmetryError

from .. import _core
from .._model.problem import Problem
from .._model.symmetry import Sector, sector_sizes
from .._model.target import Target
from .._properties.spin import spin_square_matrix
from .._runtime.advice import OptionError, option
from .._runtime.context import Context, Snapshot
from .._runtime.stops import Stop
from .._runtime.types import Reals
from .._sector.assessor import sampled_gains
from .._sector.compression import warm_tau
from .._sector.descent import Descent
from .._sector.estimate import ErrorModel
from .._sector.workspace import Workspace, make_workspace
from .._vectors.expansion import Expansion, merge
from .._vectors.solution import Solution, Start
from . import judge
from .contender import Contender
from .race import Race
from .seeds import WHOLE_SECTOR, Seeds, leading_functions
from .starts import carry_over, warm_parts

# When the real descent will start elsewhere, scouts stop at this size even with rivals left. It
# has to carry those to the end, so the size suffices to rule them out in a large basis.
_SCOUT_SIZE = 50000
# Beside the caller's vectors they stop at this share of those, so that a warm start stays cheap.
_SCOUT_SHARE = 1 / 8
# A vector that just met the tolerance must not fail it by the noise of another sample.
_KEPT_SLACK = 1.3
# Smaller sets leave too little free heap to be worth returning.
_TRIMMED_SIZE = 3000

_Parts = dict[Sector, Expansion]


def lowest_states(problem: Problem, target: Target, start: Start, context: Context) -> Solution:
    """An interrupt that leaves a result ends the search, and is kept in the context."""
    saves = context.save is not None
    target = target.with_penalty(start.penalty)
    work = make_workspace(problem, target, context.settings, saves_checkpoints=saves)
    driver = _Driver(work, target, context)
    try:
        return driver.solve(start, warm_parts(start, problem.nelec, work, driver.sizes))
    finally:
        driver.close()


class _Driver:
    def __init__(self, work: Workspace, target: Target, context: Context) -> None:
        self._work, self._target, self._context = work, target, context
        self.sizes = _admitted_sectors(work, target)
        self._seeds = Seeds(work, self.sizes, target.nroots)
        self._leading: Race | None = None  # the race whose standings an interrupt may return

    def solve(self, start: Start, warm: _Parts) -> Solution:
        context = self._context
        known = start.gap > 0 and sum(p.columns for p in warm.values()) == self._target.nroots
        if known and (kept := self._kept(warm, start)):
            return context.uninterrupted(lambda: self._saved(kept))
        try:
            stop = self._follow(warm, start.slope) if known else self._compete(warm)
        except (KeyboardInterrupt, MemoryError) as error:
            # A failed allocation can leave ranks in different states. A signal cannot.
            if self._leading is None or (isinstance(error, MemoryError) and context.group.size > 1):
                raise
            if len(self._leading.standings().winners) < self._target.nroots:
                raise
            stop = Stop.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Stop.MAX_MEMORY
            context.interruption = error
        gap = start.gap if known else None
        return context.uninterrupted(lambda: self._saved(self._conclude(stop, gap)))

    def close(self) -> None:
        """Frees the engines now, since an interrupt's traceback would keep them."""
        self._context.close_progress()
        contenders = [] if self._leading is None else self._leading.contenders
        large = any(entry.solver.size > _TRIMMED_SIZE for entry in contenders)
        for entry in contenders:
            del entry.solver
        if large:
            _core.trim_heap()

    def _kept(self, warm: _Parts, start: Start) -> Solution | None:
        """The start itself, if a sample of its residual shows that it is good enough.

        That makes late CASSCF iterations cheap, and free of noise from the selection.
        """
        work = self._work
        if start.energies is None or self._target.nroots != 1 or work.settings.prescribed:
            return None
        ((sector, part),) = warm.items()
        if self._seeds.is_whole(sector):
            return None
        errors = start.slope * sampled_gains(work, part, start.energies - work.constant)
        if errors[0] > _KEPT_SLACK * work.settings.tolerance:
            return None
        ndet = self._context.group.total(start.vectors[0].ndet)
        self._context.record(0, Snapshot(start.energies, errors, ndet))
        slopes = np.array([start.slope])
        return Solution(
            [part],
            start.energies,
            errors,
            slopes,
            gap=start.gap,
            unchanged=True,
            penalty=start.penalty,
        )

    def _follow(self, warm: _Parts, slope: float) -> Stop:
        """Converges vectors that are known to be of the right states."""
        contenders = []
        for sector, part in warm.items():
            if self._seeds.is_whole(sector):
                descent = self._seeded(self._work, sector, part.columns, part)
            else:
                descent = self._warm_descent(sector, part, slope)
            contenders.append(Contender(sector, descent, Target(), self._work, warm=True))
        self._leading = self._race(contenders, resizable=False)
        return self._leading.run(self._context)

    def _compete(self, warm: _Parts) -> Stop:
        """Tries every sector from the integrals alone; the caller's vectors join where they fit."""
        prescribed, given = self._work.settings.prescribed, bool(warm)
        race = self._race(self._seeded_contenders(warm), resizable=True)
        # The scouts' vectors must not replace the caller's, or their checkpoint.
        self._leading = None if given and (warm or prescribed) else race
        if warm or prescribed:
            size = max((_SCOUT_SHARE * p.total_size() for p in warm.values()), default=_SCOUT_SIZE)
            stop = race.scout(self._context, until_size=max(size, WHOLE_SECTOR))
            if stop and not warm:
                self._leading = race
                return stop
            self._carry_over(race, warm)
            self._leading = race = self._prescribed_race(race) if prescribed else race
        return race.run(self._context)

    def _conclude(self, stop: Stop, gap: float | None) -> Solution:
        race = self._leading
        assert race is not None
        if stop is Stop.CONVERGED:
            race.polish()
        standings = race.standings()
        if gap is None:
            gap = judge.gap_above(race.evidence(), standings) if stop is Stop.CONVERGED else 0.0
        for entry in race.contenders:
            entry.solver.release()
        self._context.record(race.steps, race.snapshot(standings))
        solution = race.solution(with_products=self._context.save is not None)
        return replace(self._with_lifts(solution), stop=stop, gap=gap)

    def _with_lifts(self, solution: Solution) -> Solution:
        if (spin := self._target.spin) is None:
            return solution
        threads = self._work.settings.threads
        squares = np.hstack([np.diag(spin_square_matrix(part, threads)) for part in solution.parts])
        return replace(solution, penalty=spin.penalty, lifts=spin.penalty * (squares - spin.square))

    def _saved(self, solution: Solution) -> Solution:
        if self._context.save is not None:
            self._context.save(replace(solution, rotation=self._context.rotation))
        return solution.without_products()

    def _race(self, contenders: list[Contender], resizable: bool) -> Race:
        question = judge.Question(self._target.nroots, self._work.settings.tolerance, resizable)
        return Race(contenders, question, self._seeds, self._work.constant)

    def _seeded_contenders(self, warm: _Parts) -> list[Contender]:
        """Takes from `warm` the parts whose sectors are solved whole."""
        work = self._work.automatic() if self._work.settings.prescribed else self._work
        share = math.ceil(self._target.nroots / len(self.sizes))
        contenders = []
        for sector in sorted(self.sizes, key=lambda sector: -sector.parity):
            if len(self._seeds.determinants(sector, share + 1)):
                known = warm.pop(sector, None) if self._seeds.is_whole(sector) else None
                roots = max(share, 0 if known is None else known.columns) + 1
                descent = self._seeded(work, sector, roots, known)
                contenders.append(Contender(sector, descent, self._target, work, known is not None))
        return contenders

    def _seeded(
        self, work: Workspace, sector: Sector, roots: int, known: Expansion | None
    ) -> Descent:
        start, seeded = self._seeds.start(sector, min(roots, self.sizes[sector]), known)
        return Descent(work, start, self.sizes[sector], seeded=seeded)

    def _warm_descent(self, sector: Sector, part: Expansion, slope: float) -> Descent:
        model = ErrorModel(np.full(part.columns, slope))
        tau = warm_tau(part, self._work)
        return Descent(self._work, part, self.sizes[sector], tau=tau, model=model)

    def _carry_over(self, race: Race, warm: _Parts) -> None:
        standings = race.standings()
        for place, entry in enumerate(race.contenders):
            if entry.sector not in warm:
                continue
            # Even where the scouts see no hope: the caller's vector may know better.
            needed, scout = max(standings.needed(place), 1), entry.solver
            start = carry_over(warm.pop(entry.sector), scout.vectors().first_columns(needed))
            # A vector that no run of ours has shaped may be slower to converge than the scout.
            descent = self._warm_descent(entry.sector, start, float(scout.forecast.slopes.max()))
            if descent.energies[:needed].sum() < scout.energies[:needed].sum():
                if needed < scout.roots:
                    entry.dropped_limit = scout.forecast.limits[needed]
                race.replace(place, descent)
                entry.warm = True

    def _prescribed_race(self, scouts: Race) -> Race:
        """Starts again from single determinants, in the sectors that the scouts left standing."""
        work, standings = self._work, scouts.standings()
        problem, pairs = work.problem, work.rules.moves_pairs
        groups: dict[Sector, list[tuple[Expansion, Reals]]] = {}
        for place, entry in enumerate(scouts.contenders):
            if needed := standings.needed(place):
                start = entry.solver.vectors().first_columns(needed)
                if not entry.warm:
                    start = leading_functions(start, with_partners=self._target.axial is not None)
                sector = entry.sector if pairs else Sector(entry.sector.label, 0)
                groups.setdefault(sector, []).append((start, entry.solver.energies[:needed]))
        sizes = sector_sizes(work.labels, problem.nelec, problem.paired and pairs)
        winners = [scouts.contenders[root.sector].solver for root in standings.winners]
        contenders = []
        for sector, members in groups.items():
            start = members[0][0]
            if not pairs:
                columns = [part.unfolded(c) for part, _ in members for c in range(part.columns)]
                start = merge(columns, problem.norb, problem.nelec, start.group)
            bounds = np.sort(np.concatenate([energies for _, energies in members]))
            model = ErrorModel(np.ones(start.columns), bounds)
            model.stiffness = max(solver.forecast.stiffness for solver in winners)
            descent = Descent(work, start, sizes[sector], model=model)
            contenders.append(Contender(sector, descent, self._target, work))
        return self._race(contenders, resizable=False)


def _admitted_sectors(work: Workspace, target: Target) -> dict[Sector, int]:
    problem = work.problem
    sizes = sector_sizes(work.labels, problem.nelec, problem.paired)
    sizes = {sector: size for sector, size in sizes.items() if target.admits(sector)}
    if not sizes:
        raise WfnSymmetryError(
            f"wfnsym={target.irrep}: no state of {problem.nelec} electrons in these orbitals "
            "has that symmetry. Choose another irrep, or more orbitals"
        )
    if (total := sum(sizes.values())) < target.nroots:
        raise OptionError(
            option("nroots", target.nroots),
            f", but there are only {total} states of the symmetry and spin asked for: set it to "
            f"{total} or less",
        )
    return sizes
