"""The descent in one symmetry sector: an engine, its schedule and its error estimate."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._model.problem import Problem
from .._types import Reals
from .._vectors.expansion import Expansion
from .._vectors.sparse import word_count
from . import schedule
from .estimate import ErrorModel
from .memory import MemoryBudget
from .settings import Settings

# A block's eigenproblem is solved until this share of its gain is left. Blocks up to
# _REFINED_BLOCK, and all of the paper's scheme, are solved to rounding and refined in quad.
_BLOCK_TOLERANCE = 1e-3
_REFINED_BLOCK = 32
# A revisit has more connections than a new determinant, and must promise more to be worth it.
_REVISIT_WEIGHT = 0.8
_REASSESS_AFTER = 2.5
# The descent aims a little past its goal, so that one more assessment usually confirms it.
_OVERSHOOT = 0.95
# The sample follows terms of H c down to this share of a typical element of the residual.
_SAMPLING_CUTOFF = 0.04
_WORTH_RESAMPLING = 40000
_FEW_MEMBERS = 1000
# Slow modes are looked for in every small set, and in large ones once there is a sign of them.
_ALWAYS_RELAXED = 2500
# The heaviest determinants have about this many times the connections of new ones.
_HEAVY_LINKS = 3
_STIFF = 2.0
_STEEP = 1.6
_SLOW_MODE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Workspace:
    """What the descents of one calculation share."""

    problem: Problem
    hamiltonian: _core.Hamiltonian
    settings: Settings
    budget: MemoryBudget
    saves_checkpoints: bool = False

    def engine(self, start: Expansion, energies: Reals | None = None) -> _core.Engine:
        """With `energies` the engine only inspects the vectors, and never computes H c."""
        return _core.Engine(
            self.hamiltonian,
            start.determinants,
            start.values,
            start.parity,
            products=start.products,
            energies=None if energies is None else energies.tolist(),
            paper_rules=self.settings.scheme == "paper",
            block_size=schedule.block_size(
                max(start.total_size(), 8192), 400, self.budget.block_bytes
            ),
            threads=self.settings.threads,
            group=start.group,
        )


class Descent:
    """`energies` and `errors` describe the present vectors after every call."""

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
        """The first `seeded` rows on each rank are solved for exactly before the descent begins."""
        self.work = work
        self.parity = start.parity
        self.dimension = dimension
        self.roots = start.columns
        self.model = model or ErrorModel(np.ones(self.roots))
        self.obstacle: str | None = None  # the stop reason, once no step can help any more
        self.engine = work.engine(start)
        seeds = start.group.total(seeded)
        self.one_block = seeds == dimension
        if seeds:
            self.engine.relax(seeded, False, 1e-9 if self.one_block else 1e-5)
        self.status = self.engine.status()
        self._first_step = self.status.steps
        self._schedule = schedule.TauSchedule()
        self._frozen = False
        self._last_step = 0
        self._evictions = 0
        self._table_room = math.inf
        self._weights = [1.0] * self.roots
        self._links_per_column = 400.0
        self._columns_surveyed = self._columns_assessed = 0
        self._assessed_gains = self._gains = self._inner_gains = np.zeros(self.roots)
        self.tau = self._first_tau() if tau is None or work.settings.tau is not None else tau
        if not self.one_block:
            self._apply_budget(0)
            self.engine.compress(self.tau)
        self._survey(0)
        self._assess()

    @property
    def energies(self) -> Reals:
        return np.array(self.status.energies)

    @property
    def errors(self) -> Reals:
        """Since the last assessment, errors have fallen by as much as the energies."""
        last = self.model.assessments[-1].errors
        return np.maximum(self.energies - self.model.limits, last / _REASSESS_AFTER**2)

    @property
    def assessed(self) -> bool:
        """Whether the errors were estimated for the present vectors, rather than carried on."""
        return self._columns_assessed == self.status.columns

    @property
    def steps(self) -> int:
        return self.status.steps - self._first_step

    def vectors(self, most: int | None = None, with_products: bool = False) -> Expansion:
        problem, group, size = self.work.problem, self.work.settings.group, self.status.size
        count = size if most is None or most >= size else group.share(most)
        stored = self.engine.store(count, with_products)
        return Expansion(problem.norb, problem.nelec, self.parity, *stored, group)

    def advance(self, goals: Reals, most_steps: int, most_seconds: float = math.inf) -> None:
        """A few steps toward the errors `goals`. Raises TimeoutError if time runs out in one."""
        self._last_step = self.status.steps + most_steps
        self.engine.set_deadline(most_seconds)
        try:
            if self.one_block:
                self.engine.relax(self.dimension, False, 1e-12)
            else:
                self._take_steps(goals)
            self.status = self.engine.status()
            errors, last = self.errors, self.model.assessments[-1].errors
            arrived = np.all((errors <= _OVERSHOOT * goals) | (last <= goals))
            outdated = np.any((errors < last / _REASSESS_AFTER) & (last > goals))
            if self.one_block or arrived or outdated or self.obstacle:
                self.assess()
        finally:
            self.status = self.engine.status()

    @property
    def _steps_left(self) -> int:
        return 0 if self.obstacle else self._last_step - self.status.steps

    def assess(self) -> None:
        if not self.assessed:
            self._survey(0)
            self._relax_slow_modes()
            self._assess()

    def _relax_slow_modes(self) -> None:
        """Solves for the heaviest determinants together. Needs a survey, and leaves one.

        Where states lie close, an error can be large although no single coordinate promises much,
        and small blocks remove it only slowly. One large block removes it at once. What that gains,
        against what its coordinates promised, tells whether the problem is of this kind.
        """
        size, model = self.status.size, self.model
        suspect = model.stiffness > _STIFF or model.slopes.max() > _STEEP or size <= _ALWAYS_RELAXED
        if self.one_block or self.work.settings.prescribed or not suspect or self._steps_left <= 0:
            return
        links = _HEAVY_LINKS * self._links_per_column
        count = min(size, schedule.largest_block(links, self.work.budget.block_bytes))
        before, promised = self.energies, self._inner_gains
        self.engine.relax(count, True, _SLOW_MODE_TOLERANCE)
        self._survey(0)
        model.stiffness = float(np.max((before - self.energies) / (promised + 1e-13)))

    def polish(self) -> None:
        """Converges a sector that fits in one block to rounding, as pyscf.fci does."""
        if self.one_block and self.errors.max() > 1e-18:
            self.advance(np.zeros(self.roots), 1)

    def _first_tau(self) -> float:
        settings = self.work.settings
        if settings.tau is not None:
            return settings.tau
        if settings.scheme == "paper":
            return schedule.paper_tau(settings.tolerance)
        return schedule.first_tau(self.work.hamiltonian.energy_scale)

    def _block_size(self) -> int:
        settings = self.work.settings
        if settings.block_size is not None:
            return settings.block_size
        if settings.scheme == "paper":
            return schedule.PAPER_BLOCK
        return schedule.block_size(
            self.status.size, self._links_per_column, self.work.budget.block_bytes
        )

    def _take_steps(self, goals: Reals) -> None:
        settings = self.work.settings
        paper = settings.scheme == "paper"
        since_survey = self.status.columns - self._columns_surveyed
        if self.status.queued == 0 or since_survey >= schedule.round_size(self.status.size):
            self._begin_round(goals)
        before = self.status
        if before.queued == 0 or self._steps_left <= 0:
            return
        block = self._block_size()
        if settings.block_size is None and not paper:  # leave no small remainder of the queue
            block = math.ceil(before.queued / max(1, round(before.queued / block + 0.3)))
        tolerance = 0.0 if paper or block <= _REFINED_BLOCK else _BLOCK_TOLERANCE
        # Small blocks go several to a call; the history still gets a record every few percent.
        steps = min(self._steps_left, max(1, min(before.columns // 25, 4096) // block))
        self.engine.advance(block, steps, tolerance, settings.step_tol or 0)
        after = self.engine.status()
        # Each round opens with its heaviest block, so the worst of the last few is what to expect.
        links = (after.links - before.links) / (after.columns - before.columns)
        self._links_per_column = max(links, 0.9 * self._links_per_column)
        if after.mean_step < (settings.step_tol or 0):
            self.obstacle = "step_tol"

    def _begin_round(self, goals: Reals) -> None:
        """Sweeps b for the next coordinates, and adapts tau and the memory to what it finds."""
        settings = self.work.settings
        count = max(schedule.round_size(self.status.size), self._block_size())
        count = self._apply_budget(count)
        if settings.scheme == "paper":  # it finds its own next block, once it has a first
            count = 0 if self.status.queued else self._block_size()
        errors = self.errors
        # Roots that have arrived keep a small say, since the others' steps disturb them.
        wanted = self.model.assessments[-1].errors > goals
        self._weights = np.where(wanted, 1.0, 0.05).tolist()
        survey = self._survey(count)
        if np.any(wanted & (self._gains < self._assessed_gains / _REASSESS_AFTER)) or (
            self.status.columns > 2 * self._columns_assessed + 4 * count
        ):
            self.assess()
            if survey.queued and not self.status.queued:  # a relaxation used up the round
                return
        total = self.model.assessments[-1].gains[wanted].sum()
        if self._frozen:
            if self._inner_gains[wanted].sum() <= 0.01 * total or survey.queued == 0:
                self.obstacle = "max_memory"
            return
        visible = self._gains[wanted].sum() / max(total, 1e-300) if survey.queued else 0.0
        if settings.tau is not None:
            if visible < 1e-4:
                self.obstacle = "step_tol"  # converged in the subspace that this tau leaves
            return
        lower = self.tau / 10 if visible < 0.04 else None
        if settings.scheme == "tuned" and survey.queued and not self._evictions:
            worst = int(np.argmax(errors / goals))
            frontier = float(np.sqrt(survey.last_score * survey.mean_gap))
            wished = self._schedule.next_tau(self.tau, frontier, errors[worst], goals[worst])
            # The table grows about as 1 / tau. A rebuild far past its room would only be evicted.
            affordable = self.tau * self.status.table_entries / self._table_room
            if wished is not None and affordable < self.tau / 2:
                lower = max(wished, affordable)
        if lower is not None:
            if self.tau < 1e-16 * self.work.hamiltonian.energy_scale:
                self.obstacle = "step_tol"  # nothing is left but rounding errors
                return
            self.tau = schedule.rounded(lower)
            self.engine.compress(self.tau)
            self._survey(count or self._block_size())
            self._assessed_gains = self._gains
            if self._evictions and visible < 0.04:
                self._frozen = self._gains[wanted].sum() < 0.08 * total

    def _apply_budget(self, count: int) -> int:
        """Returns how many of `count` coordinates there is room to take."""
        status = self.status
        stored = 16 * (word_count(self.work.problem.norb) + self.roots)
        allowance = self.work.budget.allow(
            status.own_size,
            0 if self._frozen else count,
            self.roots,
            status.own_table_bytes,
            self.work.saves_checkpoints * stored,
        )
        if count and not allowance.growth and not self._frozen:
            self._frozen = True
            self._links_per_column *= _HEAVY_LINKS
        self.engine.limit_table(allowance.table_bytes)
        self._table_room = allowance.table_entries
        if (
            status.evictions - self._evictions > status.table_entries
            and self.work.settings.tau is None
        ):
            # The table has turned over: most of what is inserted only gets evicted again.
            self.tau *= 1.5
            self.engine.set_tau(self.tau)
            self._evictions = status.evictions
        return allowance.growth or count

    def _survey(self, count: int) -> _core.Survey:
        paper = self.work.settings.scheme == "paper"
        least = 0.0
        if count and not paper:  # coordinates this weak add up to nothing that matters
            least = (
                1e-4
                * self.work.settings.tolerance
                / self.model.slopes.max()
                / (self.status.size + count)
            )
        if count and not paper and (self._frozen or self.status.evictions):
            # With few rivals outside, a sweep would list nearly every member, in memory we lack.
            least = max(least, 0.5 * float(self._inner_gains @ self._weights) / self.status.size)
        survey = self.engine.survey(
            count, self._weights, least, 1.0 if paper else _REVISIT_WEIGHT, not self._frozen
        )
        self._inner_gains = np.array(survey.inner_gains)
        self._gains = self._inner_gains + survey.outer_gains
        self.status = self.engine.status()
        self._columns_surveyed = self.status.columns
        return survey

    def _assess(self) -> None:
        """Needs a survey of the present vectors."""
        gains = self._gains
        # While gains are far above tau, the stored b of a small set holds practically all of them.
        # That of a large one may hold half, since each member adds to what is dropped.
        negligible = self.status.size <= _FEW_MEMBERS and gains.min() > 200 * self.tau
        if self.status.size < self.dimension and self.tau > 0 and not negligible:
            missed = self._missed_gains(0)
            if self.status.size > _WORTH_RESAMPLING and self.model.is_surprised(
                self.energies, gains + missed
            ):
                missed = (missed + self._missed_gains(1) + self._missed_gains(2)) / 3
            # Sampling noise must not cancel what is known to be there.
            gains = np.maximum(gains + missed, (gains + self._inner_gains) / 4)
        unrelaxed = self._inner_gains if self.work.settings.prescribed else np.zeros(self.roots)
        self.model.assess(self.energies, gains, unrelaxed)
        self._assessed_gains = self._gains
        self._columns_assessed = self.status.columns

    def _missed_gains(self, attempt: int) -> Reals:
        """What compression hides from the last survey, by one sample."""
        size = self.status.size
        error = max(self.work.settings.tolerance, self._gains.min())
        residual = np.sqrt(error * self.work.hamiltonian.energy_scale / size)
        sample = self.engine.sample(
            schedule.sample_size(size),
            schedule.DRAWS_PER_COLUMN,
            min(self.tau / 4, _SAMPLING_CUTOFF * residual),
            len(self.model.assessments) + (attempt << 32),
        )
        return np.array(sample.missed)
