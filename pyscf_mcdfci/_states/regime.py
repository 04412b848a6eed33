"""When a sector is solved as a dense vector, and when by the sparse descent.

Costs are the modelled seconds of dense_cost.py, so the choice is the same in every run.
"""

import functools
import math
from collections.abc import Collection, Sequence

from .._model.problem import Problem, space_shape
from .._model.scale import energy_scale
from .._model.symmetry import Sector
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.settings import Settings
from .._sector.dense_cost import dense_bytes, dense_seconds, descent_seconds
from .._sector.descent import Descent
from .._sector.protocol import SectorSolver
from .._sector.workspace import Workspace
from .._vectors.solution import Start
from .seeds import WHOLE_SECTOR

# Up to this many basis functions in all sectors, and at a tolerance below this share of the energy
# scale, all sectors are solved densely: no state can then be lost to a second-order estimate.
KNOWABLE_SIZE = 1.5e6
_TIGHT = 4e-6
# So are spaces of up to eight orbitals at any tolerance, which takes less than a descent's set-up.
_SMALL_SPACE = 5000
# At a loose tolerance, the dense solver checks the descent's result if it costs at most this, or
# as much as the descent did. It then takes about this many steps.
_CHECKING_SECONDS = 1.5
_CHECKING_STEPS = 12
# It takes over at once from descents with this many further roots, or this stiffness (see
# Forecast), and from any that have cost more than it would, and at least this.
_CROWDED, _STIFF = 3, 10
_LEAST_SPENT = 0.15
# CASSCF's own share of an iteration outweighs a cheap solve, and its orbitals converge best if the
# vectors are as good as exact.
_CHEAP = 0.1
_CASSCF_TOLERANCE = 2e-9
# A start that fills the first share of its sector costs more than the whole. A descent keeps its
# short vector until it has grown to the second.
_FULL, _OVERGROWN = 0.3, 0.5
# Otherwise a descent gives way once it has cost this share of the dense solve, and is expected to
# cost more than that again, and more than a user would notice. Its cost grows about as this power
# of 1 / error.
_PATIENCE = 0.25
_NOTICEABLE_SECONDS = 1.0
_COST_EXPONENT = 0.6
# Of max_memory, since the result is yet to be made.
_USABLE_SHARE = 0.85
_UNNOTICED_BYTES = 2e7


def is_tight(tolerance: float, scale: float) -> bool:
    return tolerance <= _TIGHT * scale


def ends_dense(problem: Problem, settings: Settings) -> bool:
    """Whether that is certain from the size of the space, memory permitting."""
    size = math.prod(space_shape(problem.norb, problem.nelec))
    if settings.prescribed or settings.step_tol is not None or size > KNOWABLE_SIZE:
        return False
    return size <= _SMALL_SPACE or is_tight(settings.tolerance, energy_scale(problem))


def fits_in_memory(needed: float, settings: Settings) -> bool:
    if needed < _UNNOTICED_BYTES:
        return True
    room = _USABLE_SHARE * settings.max_memory * MEGABYTE - resident_bytes()
    return settings.group.all(needed <= room)


def seconds_of(solver: SectorSolver) -> float:
    """What a descent has cost. A further root adds about half of the first."""
    if not isinstance(solver, Descent):
        return 0.0
    return descent_seconds(*solver.counts) * (solver.roots + 1) / 2


class Regime:
    def __init__(
        self, work: Workspace, sizes: dict[Sector, int], nroots: int, start: Start
    ) -> None:
        self._work, self._sizes = work, sizes
        self._roots = -(-nroots // len(sizes)) + 1  # for each sector, with its spare one
        settings = work.settings
        self._free = not settings.prescribed and settings.step_tol is None
        self._knowable = self._free and sum(sizes.values()) <= KNOWABLE_SIZE
        self._is_whole = max(sizes.values()) <= WHOLE_SECTOR
        self.tolerance = settings.tolerance
        if self._knowable and start.in_casscf and self._seconds < _CHEAP:
            self.tolerance = min(self.tolerance, _CASSCF_TOLERANCE * self.scale)

    @functools.cached_property
    def knows(self) -> bool:
        """Whether all sectors are solved densely from the start."""
        problem = self._work.problem
        small = (
            self._is_whole or math.prod(space_shape(problem.norb, problem.nelec)) <= _SMALL_SPACE
        )
        return self._knowable and (small or is_tight(self.tolerance, self.scale)) and self._all_fit

    def affords_check(self, spent: float) -> bool:
        if not self._knowable:
            return False
        seconds = sum(
            dense_seconds(self._work, sector, self._roots, _CHECKING_STEPS)
            for sector in self._sizes
        )
        return seconds <= max(_CHECKING_SECONDS, spent) and self._fit(self._sizes, self._roots)

    def is_outrun_in_all(self, solvers: Sequence[SectorSolver], spent: float) -> bool:
        """Whether the descents have become dearer than the check that is to follow them.

        Crowded or stiff ones soon will, since their joint steps converge slowly.
        """
        hard = any(
            solver.roots >= self._roots + _CROWDED or solver.forecast.stiffness > _STIFF
            for solver in solvers
            if isinstance(solver, Descent) and not solver.whole
        )
        if not self._knowable or not (hard or spent > _LEAST_SPENT):
            return False
        return self.affords_check(spent) and (hard or spent > self._seconds)

    def fills(self, sector: Sector, size: int, roots: int) -> bool:
        """Whether vectors of this size are better held densely."""
        return self._free and size >= _FULL * self._sizes[sector] and self._fit([sector], roots)

    def is_outrun(self, sector: Sector, descent: Descent, goal: float) -> bool:
        """Whether the dense solver would now finish sooner."""
        if not self._free or descent.whole:
            return False
        if descent.size >= _OVERGROWN * self._sizes[sector]:
            return self._fit([sector], descent.roots)
        spent = seconds_of(descent)
        ahead = spent * ((descent.errors.max() / goal) ** _COST_EXPONENT - 1)
        if spent + ahead < _NOTICEABLE_SECONDS:
            return False
        dense = dense_seconds(self._work, sector, descent.roots)
        return spent >= _PATIENCE * dense and ahead > dense and self._fit([sector], descent.roots)

    @functools.cached_property
    def scale(self) -> float:
        return energy_scale(self._work.problem)

    @functools.cached_property
    def _seconds(self) -> float:
        if self._is_whole:
            return 0.0
        return sum(dense_seconds(self._work, sector, self._roots) for sector in self._sizes)

    @functools.cached_property
    def _all_fit(self) -> bool:
        return self._fit(self._sizes, self._roots + 1)

    def _fit(self, sectors: Collection[Sector], roots: int) -> bool:
        largest = max(sectors, key=self._sizes.__getitem__)
        share = sum(self._sizes[sector] for sector in sectors) / self._sizes[largest]
        return fits_in_memory(share * dense_bytes(self._work, largest, roots), self._work.settings)
