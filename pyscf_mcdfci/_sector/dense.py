"""The step over all coordinates at once, for vectors that fill much of their sector.

H c is formed string by string, inside a block Davidson iteration. All ranks do the same work, with
the same bits, and each gives out its own share of the vectors.
"""

import copy
import math
import time
import weakref

import numpy as np

from .. import _core
from .._model.problem import Problem
from .._model.symmetry import Sector
from .._runtime.ranks import Group
from .._runtime.stops import Stop
from .._runtime.types import Integers, Reals
from .._vectors.dense import common_instructions
from .._vectors.expansion import Expansion
from .budget import MemoryBudget
from .dense_cost import BATCH_ENTRIES, step_seconds
from .dense_errors import ErrorEstimate, RootHistory, outer_gaps
from .protocol import Forecast
from .workspace import Workspace

# The modelled length of an advance: enough to outweigh the judging after it, and short enough for
# the history, the callback and checkpoints to have their turn.
_LEAST_SECONDS, _MOST_SECONDS = 2e-3, 0.25
# Sectors up to this size are polished, to this gain and in at most so many steps.
_POLISHED_SIZE = 1000
_ROUNDING_GAIN = 1e-20
_POLISHING_STEPS = 200
# Of the energy. A smaller residual is rounding, and steps along it gain nothing.
_LEAST_RESIDUAL = 1e-15

# The tables of a solve, which all its sectors share. Its workspaces have one budget.
_OPERATORS: weakref.WeakKeyDictionary[MemoryBudget, _core.dense.Operators] = (
    weakref.WeakKeyDictionary()
)


def operators_of(
    problem: Problem, labels: Integers, spin_penalty: float, group: Group
) -> _core.dense.Operators:
    return _core.dense.Operators(
        one_body=problem.h1e,
        two_body=problem.eri,
        labels=labels,
        electrons=problem.nelec,
        spin_penalty=spin_penalty,
        instructions=common_instructions(group),
        batch_entries=BATCH_ENTRIES,
    )


def _operators(work: Workspace) -> _core.dense.Operators:
    if (operators := _OPERATORS.get(work.budget)) is None:
        operators = operators_of(work.problem, work.labels, work.spin_penalty, work.settings.group)
        _OPERATORS[work.budget] = operators
    return operators


class DenseSector:
    """A SectorSolver. `errors` are the likely ones, and `forecast.errors` are bounds."""

    def __init__(
        self,
        work: Workspace,
        sector: Sector,
        roots: int,
        start: Expansion | None = None,
        *,
        trusted: int | None = None,
    ) -> None:
        """Columns that `start` lacks come from the sector's lowest diagonal elements.

        They get a random part, so that no symmetry hides a state from them. So do the columns of
        `start` after the first `trusted`, if that is given.
        """
        self.work = work
        self.sector = sector
        self.steps = 0
        self.obstacle: Stop | None = None
        whole_start = None if start is None else start.gathered()
        self._solver = _core.dense.Solver(
            _operators(work),
            label=sector.label,
            parity=sector.parity,
            roots=roots,
            determinants=None if whole_start is None else whole_start.determinants,
            values=None if whole_start is None else whole_start.values,
            trusted=roots if trusted is None else trusted,
            threads=work.settings.threads,
            group=work.settings.group,
        )
        self.dimension, self.determinants = self._solver.sizes()
        self.size = self.dimension
        self.step_seconds = step_seconds(self._solver.work(), self.dimension)  # for each root
        self._histories: list[RootHistory] = []
        self._energies: list[float] = []
        self._residuals: list[float] = []
        self._gains: list[float] = []
        self._errors: list[ErrorEstimate] = []
        self._forecast: Forecast | None = None
        self._estimates = 0
        self._assess()

    @property
    def roots(self) -> int:
        return len(self._energies)

    @property
    def whole(self) -> bool:
        return self._solver.whole

    @property
    def energies(self) -> Reals:
        return np.array(self._energies)

    @property
    def errors(self) -> Reals:
        return np.array([error.likely for error in self._errors])

    @property
    def forecast(self) -> Forecast:
        if self._forecast is None:
            likely, bounds, slopes = np.array(self._errors).T
            self._forecast = Forecast(
                limits=np.maximum.accumulate(self.energies - likely),  # as the exact ones ascend
                errors=bounds,
                slopes=slopes,
                estimates=self._estimates,
                roughness=0.0,
                residuals=np.array(self._residuals),
            )
        return self._forecast

    def vectors(self, most: int | None = None, with_products: bool = False) -> Expansion:
        problem = self.work.problem
        count = self.dimension if most is None else most
        stored = self._solver.store(most=count, with_products=with_products)
        whole = Expansion(problem.norb, problem.nelec, self.sector.parity, *stored)
        return whole.spread_over(self.work.settings.group)

    def spin_square_matrix(self) -> Reals:
        """<i|S^2|j> between the roots, as S- S+ + Sz (Sz + 1), for restricted orbitals."""
        alpha, beta = self.work.problem.nelec
        projection = (alpha - beta) / 2
        exchange = np.reshape(self._solver.spin_exchange(), (self.roots, self.roots))
        return np.asarray(exchange + projection * (projection + 1) * np.eye(self.roots))

    def advance(self, goals: Reals, most_steps: int, most_seconds: float = math.inf) -> None:
        deadline = time.perf_counter() + most_seconds
        aims, spent = goals.tolist(), 0.0
        # Roots that are asked for at all go on toward the tolerance while steps are cheap.
        further = list(aims)
        for root in self._short_of(aims):
            further[root] = min(aims[root], self.work.settings.tolerance)
        for _ in range(most_steps):
            moving = self._short_of(further if spent < _LEAST_SECONDS else aims)
            if not moving or spent > _MOST_SECONDS:
                return
            if not self._step(moving, deadline - time.perf_counter()):
                self.obstacle = Stop.STEP_TOL if self._short_of(aims) else None
                return
            spent += len(moving) * self.step_seconds

    def polish(self) -> None:
        if self.dimension <= _POLISHED_SIZE:
            for _ in range(_POLISHING_STEPS):
                rough = [root for root, gain in enumerate(self._gains) if gain > _ROUNDING_GAIN]
                if not self._step(rough, math.inf):
                    return

    def resized(self, roots: int) -> "DenseSector":
        """Goes on with more roots or fewer and all that it has learnt, and uses this one up."""
        self._solver.resize(roots=roots)
        self._assess()
        successor = copy.copy(self)
        successor.steps, successor.obstacle = 0, None
        return successor

    def narrowed(self, roots: int) -> "DenseSector":
        return self.resized(roots)

    def widened(self, start: Expansion, seeded: int) -> "DenseSector":
        self.release()
        return DenseSector(self.work, self.sector, start.columns, start, trusted=self.roots)

    def release(self) -> None:
        self._solver.release()

    def _short_of(self, goals: list[float]) -> list[int]:
        return [root for root, error in enumerate(self._errors) if error.bound > goals[root]]

    def _step(self, roots: list[int], most_seconds: float) -> bool:
        """Whether any of the roots could still move."""
        least = _LEAST_RESIDUAL * abs(self._energies[0])
        moving = [root for root in roots if self._residuals[root] > least]
        if not moving:
            return False
        try:
            if not self._solver.step(moving=moving, most_seconds=most_seconds):
                return False
            for root in moving:
                self._histories[root].add(self._energies[root], self._gains[root])
            self.steps += 1
            return True
        finally:  # a signal may come between the core's step and these lines
            self._assess()

    def _assess(self) -> None:
        status = self._solver.status()
        self._histories += [RootHistory() for _ in status[0][len(self._histories) :]]
        del self._histories[len(status[0]) :]
        errors = [
            history.estimate(*numbers)
            for history, *numbers in zip(
                self._histories, *status, outer_gaps(status[0]), strict=True
            )
        ]
        self._forecast = None
        (self._energies, self._residuals, self._gains), self._errors = status, errors
        self._estimates += 1
