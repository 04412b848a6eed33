"""The sparse descent in one symmetry sector: rounds of block steps, until its goals are met.

A round sweeps b once for its coordinates, and then takes them block by block.
"""

import math
import time

import numpy as np

from .. import _core
from .._runtime.stops import Stop
from .._runtime.types import Flags, Reals
from .._vectors.expansion import Expansion
from .assessor import HEAVY_LINKS, Assessor, stored_vectors
from .compression import Compression, warm_tau
from .estimate import ErrorModel
from .protocol import Forecast
from .rules import round_size
from .selection import Selector
from .trend import GENTLE_SLOPE
from .workspace import USUAL_LINKS, Workspace

# When to assess. An estimate is outdated once the error has fallen by the first factor, or by the
# second where the slope is steep and so less sure, or once the work has doubled and grown by a few
# rounds more.
_REASSESS_AFTER, _REASSESS_IF_STEEP = 2.5, 1.8
_REASSESS_ROUNDS = 4
# An estimate that is too small grows worse as the energy gained is taken off it. Where the slope is
# steep, the errors reported between two assessments take off only this share.
_CREDIT_IF_STEEP = 0.5
# The descent aims a little past its goal, so that one more assessment usually confirms it.
_OVERSHOOT = 0.97
# From afar it looks earlier, by this share of the way, since the estimate may have been too large.
_EARLY_LOOK = 0.12

# Shares of its gain that a joint step may leave: over the seeds, over a whole sector at first, and
# over a whole sector later.
_SEED_TOLERANCE = 1e-5
_WHOLE_TOLERANCES = 1e-9, 1e-12
_ROUNDING_ERROR = 1e-18

# Small blocks go several to a call, up to this many columns; the history still gets a record each
# time the work has grown by a twenty-fifth.
_COLUMNS_PER_CALL = 4096
_RECORDS_PER_E_FOLD = 25
# Each round opens with its heaviest block, so the worst of the last few is what to expect.
_LINKS_MEMORY = 0.9

# Stalls, by the share of G that is within reach. Below the first, tau hides too much and is cut
# by _TAU_CUT. Below the second after that cut, the full table cannot show more. Below the others,
# a set that cannot grow, or one with a fixed tau, has converged.
_LEAST_VISIBLE = 0.04
_TAU_CUT = 10
_LEAST_VISIBLE_WHEN_FULL = 0.08
_LEAST_INNER = 0.01
_LEAST_VISIBLE_WHEN_FIXED = 1e-4


class Descent:
    """A SectorSolver."""

    def __init__(
        self,
        work: Workspace,
        start: Expansion,
        dimension: int,
        *,
        seeded: int = 0,
        tau: float | None = None,
        model: ErrorModel | None = None,
    ) -> None:
        """The first `seeded` rows on each rank are solved for exactly before the descent begins.

        At the workspace's deadline the set-up is cut short, and leaves an obstacle.
        """
        self.work = work
        self.dimension = dimension
        self.roots = start.columns
        self.obstacle: Stop | None = None
        self._blank = start.rows(slice(0))  # what all its vectors have in common
        seeds = start.group.total(seeded)
        self.whole = seeds == dimension
        self._links_per_column = USUAL_LINKS
        self._model = model or ErrorModel([None] * self.roots)
        engine = self._load(start, tau)
        try:
            engine.set_deadline(work.deadline - time.perf_counter())
            self._set_up(seeds)
        except TimeoutError:
            if not start.group.any(time.perf_counter() >= work.deadline):
                raise  # from a signal handler of the user's
            self.obstacle = Stop.MAX_TIME
            engine.set_deadline(math.inf)
            engine.compress(math.inf)  # one sample of the whole residual has to do
            self._selector.sweep()
            self._assessor.assess(math.inf, most_samples=1)
        self._first_step = self._last_step = engine.status().steps
        if self.whole:
            self.release()  # its one block is most of its memory, and is seldom needed again

    @property
    def size(self) -> int:
        return self._engine.status().size

    @property
    def determinants(self) -> int:
        return self._engine.status().determinants

    @property
    def steps(self) -> int:
        return self._engine.status().steps - self._first_step

    @property
    def counts(self) -> tuple[int, int]:
        """The work so far: elements between blocks and the set, and coordinates updated."""
        status = self._engine.status()
        return status.links, status.columns

    @property
    def energies(self) -> Reals:
        return np.array(self._engine.status().energies)

    @property
    def errors(self) -> Reals:
        steep = self.forecast.slopes >= GENTLE_SLOPE
        return self._carried_errors(np.where(steep, _CREDIT_IF_STEEP, 1.0))

    @property
    def forecast(self) -> Forecast:
        return self._model.forecast

    def vectors(self, most: int | None = None, with_products: bool = False) -> Expansion:
        return stored_vectors(self._engine, self._blank, most, with_products)

    def advance(self, goals: Reals, most_steps: int, most_seconds: float = math.inf) -> None:
        if self.whole:
            self._first_step = -self.steps
            self._load(self.vectors(with_products=True), self._compression.tau)
        self._last_step = self._engine.status().steps + most_steps
        self._engine.set_deadline(most_seconds)
        if self.whole:
            self._engine.relax(count=self.dimension, heaviest=False, tolerance=_WHOLE_TOLERANCES[1])
            self.release()
        else:
            self._take_steps(goals)
        errors, last = self._carried_errors(), self.forecast.errors
        aims = _OVERSHOOT * goals + _EARLY_LOOK * np.maximum(last - goals, 0)
        arrived = np.all((errors <= aims) | (last <= goals))
        fall = np.where(self.forecast.slopes < GENTLE_SLOPE, _REASSESS_AFTER, _REASSESS_IF_STEEP)
        outdated = np.any((errors < last / fall) & (last > goals))
        if self.whole or arrived or outdated or self.obstacle:
            self._assess()

    def polish(self) -> None:
        if self.whole and self.errors.max() > _ROUNDING_ERROR:
            self.advance(np.zeros(self.roots), 1)

    def narrowed(self, roots: int) -> "Descent":
        start = self.vectors(with_products=True).first_columns(roots)
        self.release()
        model = self._model.resized(roots)
        return Descent(self.work, start, self.dimension, tau=self._compression.tau, model=model)

    def widened(self, start: Expansion, seeded: int) -> "Descent":
        self.release()
        grown = self.size > start.group.total(seeded)
        tau = min(self._compression.tau, warm_tau(start, self.work)) if grown else None
        model = self._model.resized(start.columns)
        return Descent(self.work, start, self.dimension, seeded=seeded, tau=tau, model=model)

    def release(self) -> None:
        self._engine.finish()

    def _carried_errors(self, credit: Reals | float = 1.0) -> Reals:
        """Those of the last assessment, less this share of the energy gained since."""
        last = self._model.assessments[-1]
        carried = last.errors - credit * (last.energies - self.energies)
        return np.maximum(carried, last.errors / _REASSESS_AFTER**2)

    def _load(self, start: Expansion, tau: float | None) -> _core.Engine:
        work = self.work
        self._engine = engine = work.engine(start)
        self._selector = Selector(engine, work.rules, self.roots)
        self._compression = Compression(engine, work, tau)
        self._assessor = Assessor(
            engine, work, self._selector, self._model, self.dimension, self._blank
        )
        return engine

    def _set_up(self, seeds: int) -> None:
        if seeds:
            tolerance = _WHOLE_TOLERANCES[0] if self.whole else _SEED_TOLERANCE
            self._engine.relax(count=seeds, heaviest=False, tolerance=tolerance)
        if not self.whole:
            self._compression.make_room(0)
            self._compression.rebuild()
        self._selector.sweep()
        self._assessor.assess(self._compression.tau)

    @property
    def _steps_left(self) -> int:
        return 0 if self.obstacle else self._last_step - self._engine.status().steps

    def _assess(self) -> None:
        if self._assessor.columns == self._engine.status().columns:
            return
        self._selector.sweep()
        if not (self.whole or self.work.settings.prescribed) and self._steps_left > 0:
            self._assessor.relax_slow_modes(self._links_per_column)
        self._assessor.assess(self._compression.tau)

    def _block_size(self) -> int:
        largest = self.work.budget.largest_block(self._links_per_column, self.roots)
        return self.work.rules.block_size(self.size, largest)

    def _take_steps(self, goals: Reals) -> None:
        status, step_tol = self._engine.status(), self.work.settings.step_tol or 0
        since_sweep = status.columns - self._selector.columns_swept
        if status.queued == 0 or since_sweep >= round_size(status.size):
            self._begin_round(goals)
        before = self._engine.status()
        if before.queued == 0 or self._steps_left <= 0:
            return
        block, tolerance = self.work.rules.next_block(self._block_size(), before.queued)
        columns = min(before.columns // _RECORDS_PER_E_FOLD, _COLUMNS_PER_CALL)
        self._engine.advance(
            block_size=block,
            steps=min(self._steps_left, max(1, columns // block)),
            tolerance=tolerance,
            step_tolerance=step_tol,
        )
        after = self._engine.status()
        links = (after.links - before.links) / (after.columns - before.columns)
        self._links_per_column = max(links, _LINKS_MEMORY * self._links_per_column)
        if after.mean_step < step_tol:
            self.obstacle = Stop.STEP_TOL

    def _begin_round(self, goals: Reals) -> None:
        count, slopes = self._round_size(), self.forecast.slopes
        gains = self._carried_errors() / slopes  # the frontier follows G, whatever the widening
        wanted = self.forecast.errors > goals
        self._selector.favour(wanted)
        survey = self._sweep(count)
        fallen = self._selector.gains < self._assessor.stored_gains / _REASSESS_AFTER
        due = 2 * self._assessor.columns + _REASSESS_ROUNDS * count
        if np.any(wanted & fallen) or self._engine.status().columns > due:
            self._assess()
            if survey.queued and not self._engine.status().queued:
                return  # a relaxation used up the round
        total = self._model.assessments[-1].gains[wanted].sum()
        visible = self._selector.gains[wanted].sum() / max(total, 1e-300) if survey.queued else 0.0
        if not self._selector.may_grow:
            if (
                not survey.queued
                or self._selector.inner_gains[wanted].sum() <= _LEAST_INNER * total
            ):
                self.obstacle = Stop.MAX_MEMORY
        elif self._compression.fixed:
            if visible < _LEAST_VISIBLE_WHEN_FIXED:
                self.obstacle = Stop.STEP_TOL
        elif tau := self._compression.next_tau(survey, gains, goals / slopes):
            self._lower_tau(tau, count)
        elif visible < _LEAST_VISIBLE:
            self._lower_tau(self._compression.tau / _TAU_CUT, count)
            self._stop_growing_if_blind(wanted, total)

    def _round_size(self) -> int:
        """How many coordinates to queue, within the memory."""
        selector = self._selector
        count = max(round_size(self.size), self._block_size())
        growth = self._compression.make_room(count if selector.may_grow else 0)
        if selector.may_grow and not growth:
            selector.may_grow = False
            self._links_per_column *= HEAVY_LINKS
        queued = self._engine.status().queued
        return self.work.rules.sweep_size(growth or count, self._block_size(), queued)

    def _sweep(self, count: int) -> _core.Survey:
        return self._selector.sweep(count, self._model.slopes.max())

    def _lower_tau(self, tau: float, count: int) -> None:
        if self._compression.exhausted:
            self.obstacle = Stop.STEP_TOL
            return
        self._compression.rebuild(tau)
        self._sweep(count or self._block_size())
        self._assessor.stored_gains = self._selector.gains

    def _stop_growing_if_blind(self, wanted: Flags, total: float) -> None:
        if self._compression.evictions and not self.obstacle:
            visible = self._selector.gains[wanted].sum()
            self._selector.may_grow = visible >= _LEAST_VISIBLE_WHEN_FULL * total
