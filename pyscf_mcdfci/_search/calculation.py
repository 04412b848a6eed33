"""One calculation, from a checked problem to its lowest states."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf.lib.exceptions import WfnSymmetryError

from .. import _core
from .._model.problem import Problem
from .._model.symmetry import Sector, determinant_labels, find_labels, sector_sizes
from .._model.target import Target
from .._types import Integers, Reals
from .._vectors.expansion import Expansion, fold, merge
from .._vectors.operators import with_projection
from .._vectors.sparse import SparseVector
from . import guess, schedule
from .contender import Contender
from .descent import Descent, Workspace
from .estimate import ErrorModel
from .memory import MemoryBudget, require_memory, start_bytes
from .monitor import Monitor, Snapshot
from .outcome import Outcome, Solution
from .progress import Progress
from .race import Race
from .settings import Settings

# When the real descent will start elsewhere, scouts stop at this size even with rivals left. It
# has to carry those to the end, so the size suffices to rule them out in a large basis.
_SCOUT_SIZE = 50000
# Smaller sets leave too little free heap to be worth returning.
_TRIMMED_SIZE = 3000


@dataclass(frozen=True)
class Start:
    """What is known before the calculation."""

    vectors: Sequence[SparseVector] = ()
    resumed: Solution | None = None  # from a checkpoint of this very problem
    # Positive if the vectors are known to be of the right states: see Outcome.margin.
    margin: float = 0.0
    slope: float = 1.0
    # The vectors' exact energies with all constants, if they are known without applying H.
    energies: Reals | None = None


def make_workspace(
    problem: Problem, target: Target, settings: Settings, saves_checkpoints: bool = False
) -> tuple[Workspace, Integers]:
    """The engine's form of the problem, and the orbitals' labels."""
    if target.spin is not None:
        problem = problem.with_electrons(target.spin.nelec)
    # Integrals this small shift no energy by a noticeable part of the tolerance.
    labels = find_labels(problem, target.orbsym, min(max(settings.tolerance / 100, 1e-12), 1e-7))
    return _workspace(problem, labels, target, settings, saves_checkpoints), labels


def _workspace(
    problem: Problem, labels: Integers, target: Target, settings: Settings, saves_checkpoints: bool
) -> Workspace:
    require_memory(settings.max_memory, start_bytes(problem, labels, settings.threads), "to start")
    penalty = 0.0 if target.spin is None else target.spin.penalty
    budget = MemoryBudget(settings.max_memory, problem, settings.group, settings.threads)
    hamiltonian = _core.Hamiltonian(
        problem.h1e,
        problem.eri,
        labels,
        problem.nelec,
        penalty,
        budget.list_bytes,
        settings.threads,
    )
    budget.measure_room()
    return Workspace(problem, hamiltonian, settings, budget, saves_checkpoints)


def energy_constant(problem: Problem, target: Target) -> float:
    """What the engine's energies lack."""
    return problem.ecore + (0.0 if target.spin is None else target.spin.offset)


def rayleigh_quotient(
    problem: Problem, target: Target, settings: Settings, vector: SparseVector
) -> float:
    """The exact energy of any vector, with all constants. It costs about half a solve."""
    labels = np.zeros(problem.norb, dtype=np.int64)
    work = _workspace(problem, labels, target, settings, False)
    folding = fold if problem.restricted else merge
    vectors = folding([vector], problem.norb, problem.nelec, settings.group)
    vectors = vectors.combined(vectors.gram() ** -0.5)
    return work.engine(vectors).status().energies[0] + energy_constant(problem, target)


class Calculation:
    def __init__(
        self,
        problem: Problem,
        target: Target,
        settings: Settings,
        log: Any,
        started: float,
        save: Callable[[Solution], None] | None = None,
    ) -> None:
        """`log` is None for a silent calculation. `save` writes a checkpoint."""
        self._problem, self._target, self._save = problem, target, save
        self._group = settings.group
        self._work, self._labels = make_workspace(problem, target, settings, save is not None)
        self._sizes = self._admitted_sectors()
        self._seeds = guess.Seeds(self._work, self._labels, self._sizes, target.nroots)
        self._constant = energy_constant(problem, target)
        self._progress = None if log is None else Progress(log, settings.tolerance)
        self._monitor = Monitor(settings, self._progress, self._constant, started)
        self._race: Race | None = None
        self._kept: Solution | None = None
        self._reason = "converged"
        self._margin: float | None = None
        self._interruption: BaseException | None = None

    def search(self, start: Start) -> None:
        """Runs until a stop. An interrupt that leaves a result is kept for `finish`."""
        warm = self._warm_parts(start)
        trusted = start.margin > 0 and sum(p.columns for p in warm.values()) == self._target.nroots
        self._margin = start.margin if trusted else None
        self._kept = self._keep_if_converged(warm, start) if trusted else None
        given = bool(warm)
        try:
            if self._kept is None:
                self._reason = self._continue(warm, start) if trusted else self._compete(warm)
        except BaseException as error:
            if (
                # A failed allocation can leave ranks in different states. A signal cannot.
                not isinstance(error, KeyboardInterrupt | MemoryError)
                or (isinstance(error, MemoryError) and self._group.size > 1)
                or self._race is None
                or len(self._race.standings().winners) < self._target.nroots
                # The scouts' vectors must not replace the caller's, or their checkpoint.
                or (given and not self._monitor.history)
            ):
                self._close()
                raise
            self._reason = "interrupted" if isinstance(error, KeyboardInterrupt) else "max_memory"
            self._interruption = error

    def finish(self) -> Outcome:
        try:
            solution = self._kept or self._conclude()
            if self._save is not None:
                self._save(solution)
        finally:
            self._close()
        return Outcome(
            self._problem,
            solution.without_products(),
            self._reason,
            self._monitor.history,
            self._margin or 0.0,
            self._interruption,
            unchanged=self._kept is not None,
        )

    def _conclude(self) -> Solution:
        race = self._race
        assert race is not None
        if self._reason == "converged":
            for root in race.standings().winners:
                root.contender.descent.polish()
        standings = race.standings()
        if self._margin is None and self._reason == "converged":
            self._margin = race.margin(standings)
        for entry in race.contenders:
            entry.descent.engine.finish()
        self._monitor.record(race.snapshot(standings), 0 if self._monitor.muted else race.steps)
        return race.solution(self._constant, with_products=self._save is not None)

    def _close(self) -> None:
        if self._progress is not None:
            self._progress.close(self._monitor.history[-1] if self._monitor.history else None)
        contenders = [] if self._race is None else self._race.contenders
        large = any(entry.descent.status.size > _TRIMMED_SIZE for entry in contenders)
        for entry in contenders:
            entry.retire()
        self._race = self._monitor.save = None
        if large:
            _core.trim_heap()

    def _admitted_sectors(self) -> dict[Sector, int]:
        problem, target = self._work.problem, self._target
        sizes = sector_sizes(self._labels, problem.nelec, problem.paired)
        sizes = {sector: size for sector, size in sizes.items() if target.admits(sector)}
        if not sizes:
            raise WfnSymmetryError(
                f"wfnsym={target.irrep}: no state of {problem.nelec} electrons in these orbitals "
                "has that symmetry. Choose another irrep, or more orbitals"
            )
        if (total := sum(sizes.values())) < target.nroots:
            raise ValueError(
                f"nroots={target.nroots}, but there are only {total} states of the symmetry and "
                f"spin asked for: set nroots to {total} or less"
            )
        return sizes

    def _warm_parts(self, start: Start) -> dict[Sector, Expansion]:
        if start.resumed is not None:
            parts = start.resumed.parts
            labels = [np.unique(determinant_labels(p.determinants, self._labels)) for p in parts]
            labels = [np.unique(self._group.gather(own)) for own in labels]
            found = {
                Sector(int(label[0]), p.parity): p for label, p in zip(labels, parts, strict=True)
            }
            if sum(map(len, labels)) == len(found) and found.keys() <= self._sizes.keys():
                return found
        vectors = (
            start.vectors if start.resumed is None else start.resumed.vectors(self._problem.nelec)
        )
        if not vectors:
            return {}
        problem, inner = self._problem, self._work.problem
        moved = [
            with_projection(v, problem.norb, problem.nelec, inner.nelec, self._group)
            for v in vectors
        ]
        found = guess.split_by_sector(moved, self._work, self._labels)
        return {sector: part for sector, part in found.items() if sector in self._sizes}

    def _keep_if_converged(self, warm: dict[Sector, Expansion], start: Start) -> Solution | None:
        """Returns the start itself if a sample of its residual shows that it is good enough.

        That makes late CASSCF iterations cheap, and free of noise from the selection.
        """
        if start.energies is None or self._target.nroots != 1 or self._work.settings.prescribed:
            return None
        ((sector, part),) = warm.items()
        if self._seeds.is_whole(sector):
            return None
        tolerance = self._work.settings.tolerance
        engine = self._work.engine(part, start.energies - self._constant)
        engine.compress(math.inf)
        cutoff = guess.warm_tau(part, self._work) / 30
        columns = 3 * schedule.sample_size(part.total_size()) + 100
        sample = engine.sample(columns, schedule.DRAWS_PER_COLUMN, cutoff, 0)
        errors = start.slope * (np.array(sample.inner) + sample.missed)
        if errors[0] > 1.3 * tolerance:
            return None
        ndet = self._group.total(start.vectors[0].ndet)
        self._monitor.record(Snapshot(start.energies - self._constant, errors, ndet), 0)
        return Solution([part], start.energies, errors, np.array([start.slope]))

    def _enter(self, race: Race) -> Race:
        self._race = race
        if self._save is not None:
            save = self._save
            self._monitor.save = lambda: save(race.solution(self._constant, with_products=True))
        return race

    def _continue(self, warm: dict[Sector, Expansion], start: Start) -> str:
        """Converges vectors that are known to be of the right states."""
        contenders = []
        for sector, part in warm.items():
            if self._seeds.is_whole(sector):
                descent = self._seeded(self._work, sector, part.columns, part)
            else:
                descent = self._warm_descent(sector, part, start.slope)
            contenders.append(Contender(sector, descent, self._plain_target(), warm=True))
        reason = self._enter(Race(contenders, self._plain_target(), None)).run(self._monitor)
        assert reason is not None
        return reason

    def _plain_target(self) -> Target:
        return Target(self._target.nroots)

    def _seeded(
        self, work: Workspace, sector: Sector, roots: int, known: Expansion | None
    ) -> Descent:
        start, seeded = self._seeds.start(sector, min(roots, self._sizes[sector]), known)
        return Descent(work, start, self._sizes[sector], seeded=seeded)

    def _warm_descent(self, sector: Sector, part: Expansion, slope: float) -> Descent:
        model = ErrorModel(np.full(part.columns, slope))
        tau = guess.warm_tau(part, self._work)
        return Descent(self._work, part, self._sizes[sector], tau=tau, model=model)

    def _compete(self, warm: dict[Sector, Expansion]) -> str:
        """Tries every sector from the integrals alone; the caller's vectors join where they fit."""
        settings, monitor = self._work.settings, self._monitor
        scouting = (
            replace(self._work, settings=settings.automatic())
            if settings.prescribed
            else self._work
        )
        share = math.ceil(self._target.nroots / len(self._sizes))
        contenders = []
        for sector in sorted(self._sizes, key=lambda sector: -sector.parity):
            if len(self._seeds.determinants(sector, share + 1)):
                known = warm.pop(sector, None) if self._seeds.is_whole(sector) else None
                roots = max(share, 0 if known is None else known.columns) + 1
                descent = self._seeded(scouting, sector, roots, known)
                contenders.append(Contender(sector, descent, self._target, known is not None))
        race = self._enter(Race(contenders, self._target, self._seeds))
        if warm or settings.prescribed:
            monitor.muted = True
            size = max((part.total_size() / 8 for part in warm.values()), default=_SCOUT_SIZE)
            reason = race.run(monitor, until_size=max(size, guess.WHOLE_SECTOR))
            if reason == "max_time" and not warm:
                return reason
            self._carry_over(race, warm)
            race = self._prescribed_race(race) if settings.prescribed else race
            race.forget_steps()
            monitor.muted = False
        reason = self._enter(race).run(monitor)
        assert reason is not None
        return reason

    def _carry_over(self, race: Race, warm: dict[Sector, Expansion]) -> None:
        standings = race.standings()
        for entry in race.contenders:
            if entry.sector not in warm:
                continue
            # Even where the scouts see no hope: the caller's vector may know better.
            needed = max(race.live_count(entry, standings), 1)
            scout = entry.descent
            vectors = scout.vectors().combined(np.eye(scout.roots)[:, :needed])
            start = guess.carry_over(warm.pop(entry.sector), vectors)
            # A vector that no run of ours has shaped may be slower to converge than the scout.
            descent = self._warm_descent(entry.sector, start, float(scout.model.slopes.max()))
            if descent.energies[:needed].sum() < scout.energies[:needed].sum():
                if needed < scout.roots:
                    entry.ceiling = entry.roots()[needed].limit
                race.restart(entry, descent)
                entry.warm = True

    def _prescribed_race(self, scouts: Race) -> Race:
        """Starts again from single determinants, in the sectors that the scouts left standing."""
        standings = scouts.standings()
        unfold = self._work.settings.scheme == "paper"  # the paper moves determinants, not pairs
        groups: dict[Sector, list[tuple[Expansion, Reals]]] = {}
        for entry in scouts.contenders:
            if needed := scouts.live_count(entry, standings):
                vectors = entry.descent.vectors().combined(np.eye(entry.descent.roots)[:, :needed])
                sector = Sector(entry.sector.label, 0) if unfold else entry.sector
                linear = self._target.axial is not None
                start = vectors if entry.warm else guess.leading_functions(vectors, linear)
                groups.setdefault(sector, []).append((start, entry.descent.energies[:needed]))
        problem = self._work.problem
        sizes = sector_sizes(self._labels, problem.nelec, problem.paired and not unfold)
        contenders = []
        for sector, members in groups.items():
            start = members[0][0]
            if unfold:
                columns = [part.unfolded(c) for part, _ in members for c in range(part.columns)]
                start = merge(columns, problem.norb, problem.nelec, self._group)
            bounds = np.sort(np.concatenate([energies for _, energies in members]))
            model = ErrorModel(np.ones(start.columns), bounds)
            model.stiffness = max(
                root.contender.descent.model.stiffness for root in standings.winners
            )
            descent = Descent(self._work, start, sizes[sector], model=model)
            contenders.append(Contender(sector, descent, self._target))
        return Race(contenders, self._target, None)
