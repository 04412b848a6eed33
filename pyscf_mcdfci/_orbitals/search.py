"""Races starts up a ladder of sizes, with as much work as the final descent is likely to repay."""

import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import replace

from .._model.problem import space_shape
from .._model.target import Target
from . import spin
from .dominance import is_multiconfigurational
from .effort import DESCENT, first_size, start_effort
from .refiner import Refiner
from .starts import Starts
from .trial import Trial

# From one rung's size to the next, and the number of rungs.
_RUNG_FACTOR, _RUNGS = 3, 5
# How many trials go on from each rung, and from all later ones just one.
_SURVIVORS = 4, 3, 2
# A trial goes on if it is behind by less than this share of its error, and is no copy of a better
# one, from which it would differ by less than the second.
_HOPEFUL, _SAME = 0.3, 0.004
# On each rung, this many times as many determinants are admitted as are kept. That is repeated,
# within a limit, while it gains this share of the error.
_SURPLUS, _MOST_CYCLES, _WORTH_A_CYCLE = 1.7, 5, 0.1
# The error falls ever faster as a vector grows, toward about this power of its size.
_LATE_DECAY = 0.75
# A descent costs no more than this share of the whole space would, with its symmetries.
FILLED = 1 / 8
# Shares of the final descent's work: for trying other starts, and for one more rung.
_START_SHARE, _RUNG_SHARE = 0.1, 1 / 12
# A pure cluster's orbitals keep changing as its spin couplings fill in: on Fe2S2 the last rung
# halves the descent.
_CLUSTER_RUNG_SHARE = 1 / 2
# Where one determinant dominates and localising gains less than this share of the error, natural
# orbitals are nearly the best. No more starts are tried, and late rungs get this share of the work.
_PLAIN_GAIN, _PLAIN_RUNG_SHARE, _EARLY_RUNGS = 0.1, 1 / 300, 3
# Starts that have saved work earn this share of it for more, up to the final descent's own.
_SAVED_SHARE = 0.5
# With several open shells a wrong minimum looks converged. Starts are then tried as for a descent
# to this size, whatever the tolerance, and in a large space the first few whatever the budget.
_INSURED_SIZE, _INSURED_STARTS = 2e6, 1
# A spin is made pure from this rung on, if the last has room for so many configurations. On lower
# ones, systems that need no help are still mixed.
_PURIFYING_RUNG, _LEAST_CONFIGURATIONS = 2, 20

_Steps = Generator[None, None, Trial]


class Search:
    """Its generators yield after each piece of work, and can be left there with a `best`."""

    def __init__(self, refiner: Refiner, target: Target, budget: float = math.inf) -> None:
        """`budget` bounds the work, in the units of effort.py."""
        self._refiner, self._target, self._budget = refiner, target, budget
        self._trials: list[Trial] = []
        self._first_size = 0
        self._is_plain = False
        self.best: Trial | None = None

    def timed_out(self) -> bool:
        return self._refiner.context.timed_out()

    def continued(self, warm: Trial) -> Iterator[None]:
        """Takes one trial on from the rung of its size."""
        self.best, self._first_size = warm, first_size(warm.classes, self._target.nroots)
        rung = int(math.log(max(warm.size / self._first_size, 1), _RUNG_FACTOR))
        yield from self._enter(replace(warm, record=(-math.inf,) * min(rung, _RUNGS - 1)))
        yield from self._race(_RUNGS)

    def afresh(self, warm: Trial | None = None) -> Iterator[None]:
        """A `warm` trial is one more start."""
        starts = Starts(self._refiner, spin.for_racing(self._target))
        self._first_size = starts.size
        for trial in starts.first():
            self.best = trial
            yield
        first = yield from self._enter(trial)
        if warm is not None:
            yield from self._enter(warm.with_spin(first.target.spin))
        cluster = (
            max(first.spare_open_shells(), starts.spare_open_shells) >= spin.SEVERAL_OPEN_SHELLS
        )
        others = starts.others(first, self._leader, cluster)
        self._is_plain = not (cluster or is_multiconfigurational(first.parts))
        # A short vector in delocalised orbitals understates the work ahead, most of all at a loose
        # tolerance. So without a dominant determinant the next start is tried in any case.
        unsure = not self._is_plain and self._budget == math.inf
        large_cluster = cluster and spin.is_large(self._refiner.problem)
        insured = _INSURED_STARTS if unsure or large_cluster else 0
        for other in itertools.islice(others, insured):
            yield from self._enter(other)
        while self._may_try_more(first, cluster * _INSURED_SIZE) and (more := next(others, None)):
            yield from self._enter(more)
            self._is_plain &= first.energy - self._leader().energy < _PLAIN_GAIN * first.error
            if self._is_plain:
                self._trials = [self._leader()]
                break
        yield from self._race(_PURIFYING_RUNG + 1)
        if self._target.nroots == 1 and self._budget == math.inf:
            yield from self._purify(self._leader())
        yield from self._race(_RUNGS)

    def _leader(self) -> Trial:
        return min(self._trials, key=lambda trial: (-len(trial.record), trial.energy))

    def _size(self, rung: int) -> int:
        return int(self._first_size * _RUNG_FACTOR**rung)

    def _race(self, rungs: int) -> Iterator[None]:
        while (trial := self._next_to_climb(rungs)) and self._refiner.effort.spent < self._budget:
            self._trials.remove(trial)
            yield from self._enter(trial)

    def _enter(self, trial: Trial) -> _Steps:
        trial = yield from self._climbed(trial)
        self._trials.append(trial)
        self.best = self._leader()
        yield
        return trial

    def _climbed(self, trial: Trial) -> _Steps:
        """One rung higher."""
        refiner, size = self._refiner, self._size(len(trial.record))
        for _ in range(_MOST_CYCLES):
            before = trial
            trial = refiner.grown(trial, round(_SURPLUS * size))
            yield
            trial = refiner.optimised(trial, size)
            yield
            gain = before.energy - trial.energy
            if before.size < trial.size / 2 and trial.record:  # some of it is due to the size
                gain -= before.error * (1 - (before.size / trial.size) ** before.decay)
            if gain < _WORTH_A_CYCLE * max(trial.error, refiner.context.settings.tolerance):
                break
        return trial.recorded(_RUNG_FACTOR)

    def _purify(self, mixed: Trial) -> Iterator[None]:
        """Leaves only trials of the wanted spin, if the leader is mixed and can be made pure."""
        problem, target = self._refiner.problem, self._target
        most_couplings = self._size(_RUNGS - 1) / _LEAST_CONFIGURATIONS
        least = spin.BROKEN if target.spin is None else spin.NEARLY_PURE
        if mixed.contamination() < least or spin.couplings(mixed) > most_couplings:
            return
        if not spin.is_large(problem):
            return
        if target.spin is None:
            for seed in spin.of_higher_projection(self._refiner, mixed):
                if (yield from self._climbed(seed)).energy < mixed.record[0]:
                    return
            target = spin.with_lowest_spin(problem, target)
        assert target.spin is not None
        trial = replace(mixed, record=(-math.inf,) * _PURIFYING_RUNG)
        usual = penalty = target.spin.penalty
        while trial.contamination() > spin.PURE and self._has_room_for_a_rung(trial):
            penalty = 2 * penalty if trial.contamination() > spin.NEARLY_PURE else penalty
            trial = yield from self._climbed(trial.with_spin(target.spin.with_penalty(penalty)))
        if trial.contamination() < spin.NEARLY_PURE:
            trial = trial.with_spin(target.spin.with_penalty(max(usual, penalty / 2)))
            pure = [other for other in self._trials if other.contamination() < spin.NEARLY_PURE]
            self.best = min([trial, *pure], key=lambda other: other.energy)
            self._trials = [self.best]

    def _final_size(self, trial: Trial, least: float = 0) -> float:
        """Roughly the basis functions that reach the tolerance in its orbitals."""
        problem = self._refiner.problem
        distance = trial.error / self._refiner.context.settings.tolerance
        size = trial.size * distance ** (2 / (trial.decay + _LATE_DECAY))
        whole = math.prod(space_shape(problem.norb, problem.nelec))
        return float(min(max(size, least), whole * FILLED))

    def _may_try_more(self, first: Trial, least_size: float) -> bool:
        before, now = (self._final_size(trial, least_size) for trial in (first, self._leader()))
        size = _START_SHARE * now + min(_SAVED_SHARE * max(before - now, 0), now)
        allowed = min(DESCENT * size * self._target.nroots, self._budget)
        return self._refiner.effort.spent + start_effort(len(first.labels)) < allowed

    def _next_to_climb(self, rungs: int) -> Trial | None:
        """The most hopeful trial on the lowest rung that has one."""
        leader = self._leader()
        top = len(leader.record)
        for rung in range(1, min(top + 1, rungs)):
            reached = [trial for trial in self._trials if len(trial.record) >= rung]
            reached.sort(key=lambda trial: trial.record[rung - 1])
            energies = [trial.record[rung - 1] for trial in reached]
            pairs = zip(reached, [-math.inf, *energies], energies, strict=False)
            distinct = [t for t, ahead, own in pairs if own > ahead + _SAME * t.error]
            for trial in distinct[: _SURVIVORS[rung - 1] if rung <= len(_SURVIVORS) else 1]:
                hopeful = trial.record[rung - 1] <= energies[0] + _HOPEFUL * trial.error
                if hopeful and len(trial.record) == rung:
                    return trial if rung < top or self._is_worth_a_rung(leader) else None
        return None

    def _is_worth_a_rung(self, leader: Trial) -> bool:
        size = self._size(len(leader.record))
        filled = leader.size > size / _RUNG_FACTOR / 2
        coupled = spin.is_pure_cluster(leader, self._refiner.problem)
        share = _CLUSTER_RUNG_SHARE if coupled else _RUNG_SHARE
        if self._is_plain and len(leader.record) >= _EARLY_RUNGS:
            share = _PLAIN_RUNG_SHARE
        useful = size < share * self._final_size(leader)
        return filled and useful and self._has_room_for_a_rung(leader)

    def _has_room_for_a_rung(self, trial: Trial) -> bool:
        return len(trial.record) < _RUNGS and trial.size < self._refiner.most_functions
