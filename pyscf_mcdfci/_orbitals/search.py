"""Races starts up a ladder of sizes, with as much work as the final descent is likely to repay."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._model.problem import space_shape
from .._model.target import Target
from .effort import DESCENT, start_effort
from .refiner import Refiner
from .starts import Starts, shells
from .trial import Trial

# From one rung's size to the next, and the number of rungs.
_RUNG_FACTOR, _RUNGS = 3, 5
# How many trials go on from each rung, and from all later ones just one.
_SURVIVORS = 4, 3, 2
# A trial goes on if it is behind by less than this share of its error, and is no copy of a better
# one, from which it would differ by less than the second.
_HOPEFUL, _SAME = 0.3, 0.002
# On each rung, this many times as many determinants are admitted as are kept. That is repeated,
# within a limit, while it gains this share of the error.
_SURPLUS, _MOST_CYCLES, _WORTH_A_CYCLE = 1.7, 5, 0.1
# The error falls ever faster as a vector grows, toward about this power of its size.
_LATE_DECAY = 0.75
# A descent costs no more than this share of the whole space would, with its symmetries.
_FILLED = 1 / 8
# Shares of the final descent's work: for trying other starts, and for one more rung.
_START_SHARE, _RUNG_SHARE = 0.1, 1 / 12
# Starts that have saved work earn this share of it for more, up to the final descent's own.
_SAVED_SHARE = 0.5
# With this many open shells more than the spin needs, a wrong minimum looks converged. Starts are
# then tried as for a descent to this size, whatever the tolerance.
_SEVERAL_OPEN_SHELLS, _INSURED_SIZE = 4, 3e6


class Search:
    def __init__(self, refiner: Refiner, target: Target, budget: float = math.inf) -> None:
        """`budget` bounds the work, in the units of effort.py."""
        self._refiner, self._target, self._budget = refiner, target, budget
        self._trials: list[Trial] = []
        self._first_size = 0
        self.best: Trial | None = None

    def steps(self, warm: Trial | None = None) -> Iterator[None]:
        """Yields after each piece of work. It can be left at any time."""
        starts = Starts(self._refiner, self._target)
        self._first_size = starts.size
        for self.best in starts.first():
            yield
        assert self.best is not None
        yield from self._enter(self.best)
        first = self._trials[0]
        if warm is not None:
            yield from self._enter(warm)
        others = starts.others(first, self._leader)
        open_shells = np.count_nonzero(shells(first.natural_orbitals()[0]) == 1)
        unpaired = max(int(open_shells) // self._target.nroots, starts.open_shells)
        unpaired -= abs(first.parts[0].nelec[0] - first.parts[0].nelec[1])
        least_size = _INSURED_SIZE if unpaired >= _SEVERAL_OPEN_SHELLS else 0
        while self._refiner.effort.spent < self._budget:
            if self._may_try_more(first, least_size) and (trial := next(others, None)):
                yield from self._enter(trial)
            elif contenders := self._contenders():
                self._trials.remove(contenders[0])
                yield from self._enter(contenders[0])
            else:
                return

    def timed_out(self) -> bool:
        return self._refiner.context.timed_out()

    def _leader(self) -> Trial:
        return min(self._trials, key=lambda trial: (-len(trial.record), trial.energy))

    def _enter(self, trial: Trial) -> Iterator[None]:
        """Takes it up one rung."""
        refiner, size = self._refiner, self._size(len(trial.record))
        for _ in range(_MOST_CYCLES):
            yield
            before = trial
            trial = refiner.optimised(refiner.grown(trial, round(_SURPLUS * size)), size)
            gain = before.energy - trial.energy
            if before.size < trial.size / 2 and trial.record:
                gain -= before.error - trial.error
            if gain < _WORTH_A_CYCLE * max(trial.error, refiner.context.settings.tolerance):
                break
        self._trials.append(replace(trial, record=(*trial.record, trial.energy)))
        self.best = self._leader()
        yield

    def _size(self, rung: int) -> int:
        return int(self._first_size * _RUNG_FACTOR**rung)

    def _final_size(self, trial: Trial, least: float = 0) -> float:
        """Roughly the basis functions that reach the tolerance in its orbitals."""
        problem = self._refiner.problem
        distance = trial.error / self._refiner.context.settings.tolerance
        size = trial.size * distance ** (2 / (trial.decay + _LATE_DECAY))
        whole = math.prod(space_shape(problem.norb, problem.nelec))
        return float(min(max(size, least), whole * _FILLED))

    def _may_try_more(self, first: Trial, least_size: float) -> bool:
        before, now = (self._final_size(trial, least_size) for trial in (first, self._leader()))
        size = _START_SHARE * now + min(_SAVED_SHARE * max(before - now, 0), now)
        next_start = start_effort(len(first.labels))
        return self._refiner.effort.spent + next_start < DESCENT * size * self._target.nroots

    def _contenders(self) -> list[Trial]:
        """Those that are to climb another rung, the lowest first."""
        leader = self._leader()
        top = len(leader.record)
        for rung in range(1, top + 1):
            reached = [trial for trial in self._trials if len(trial.record) >= rung]
            reached.sort(key=lambda trial: trial.record[rung - 1])
            energies = [trial.record[rung - 1] for trial in reached]
            distinct = [
                trial
                for trial, ahead in zip(reached, np.diff(energies, prepend=-np.inf), strict=True)
                if ahead > _SAME * trial.error
            ]
            waiting = [
                trial
                for trial in distinct[: _SURVIVORS[rung - 1] if rung <= len(_SURVIVORS) else 1]
                if len(trial.record) == rung and trial.energy - energies[0] < _HOPEFUL * trial.error
            ]
            if waiting and (rung < top or self._is_worth_a_rung(leader)):
                return waiting
        return []

    def _is_worth_a_rung(self, leader: Trial) -> bool:
        size = self._size(len(leader.record))
        if leader.size >= self._refiner.most_functions or len(leader.record) == _RUNGS:
            return False
        return leader.size > size / _RUNG_FACTOR / 2 and size < _RUNG_SHARE * self._final_size(
            leader
        )
