"""The Epstein-Nesbet sum over the determinants that one vector lacks.

The large terms of H c are added up in a table. The small ones are too many for that: in a large
basis, the last percent of the sum lies in thousands of terms for each member. What the table misses
is therefore measured on exact rows of H. A hash of the determinants chooses those rows, so the sum
is the same in every run.

The hash also deals the outer determinants into slices, and the table holds one at a time. That
bounds the memory, and for a large vector one slice gives the whole sum closely enough.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _core
from .._runtime.memory import require_memory, resident_bytes
from .._runtime.types import Reals
from .._sector.rules import rounded
from .._sector.selection import Selector
from .._sector.workspace import Workspace
from .._vectors.expansion import Expansion

# Of the sum. It puts the documented 1% beyond three standard errors. Leaving out slices may take
# this share of its square, and the samples have the rest.
_STANDARD_ERROR = 0.003
_SLICES_SHARE = 0.5
# Fewer columns than this, for that error, would misjudge their own heavy-tailed scatter. More than
# the second number would take long over a sum whose terms cancel.
_LEAST_COLUMNS, _MOST_COLUMNS = 1000, 30000
_DRAWS_PER_COLUMN = 16
# Cutoffs are shares of a typical element of the residual. The samples follow terms down to this.
_SAMPLING_CUTOFF = 0.002
# The table costs in proportion to the size of the set and the samples do not, so its cutoff grows
# as the cube root of that cost, or of the variance allowed. Both cost about the same with this
# cutoff at this size.
_TABLE_CUTOFF, _TABLE_SIZE = 0.12, 1e5
_COARSEST_CUTOFF = 0.5
# Finding the terms is this share of a table's cost, and is not saved by keeping only one slice.
_FINDING_SHARE = 0.35
# The table takes up to this many slots for each member, divided by its cutoff.
_TABLE_SLOTS = 8
# With so many members to each slice, one usually stands for all. Below the second size the terms
# are too few and too unlike for any slice to be left out.
_MEMBERS_PER_SLICE, _LEAST_SIZE_TO_SKIP = 250000, 40000
# Each slice finds all terms again. With less room than for this many, the table evicts instead.
_MOST_SLICES = 32
# Lists of updates and of sampled columns, the draws of one column, and the samples' share of the
# room that is left.
_WORK_BYTES_PER_THREAD = 6e6
_BYTES_PER_COLUMN = 6000
_SAMPLE_SHARE = 0.25
_SMALLEST_SAMPLE = 100
_LEAST_ROOM = 2e6
_ROUNDING = 1e-13


@dataclass(frozen=True)
class State:
    """One root of a solve, over its own determinants, as the engine sees it."""

    vector: Expansion
    energy: float  # with all constants
    error: float  # the solve's estimate
    trend: Reals | None = None  # see Forecast.trends


class Sums(NamedTuple):
    second_order: float  # over the determinants that the vector lacks
    outer_gains: float  # the same with terms that have no pole and one sign: see selection.py
    inner_gains: float  # over its own determinants, from the samples alone
    noise: float  # the standard error of the outer gains


# What has been summed for the states of one solve, by their place and the spin penalty.
KnownSums = dict[tuple[int, float], Sums]


def second_order(work: Workspace, states: Iterable[State], known: KnownSums | None = None) -> Reals:
    """For each state, the sum of (H c)_j^2 / (E - H_jj) over the determinants j that it lacks."""
    return np.array(
        [sums_of(work, state, root, known).second_order for root, state in enumerate(states)]
    )


def sums_of(work: Workspace, state: State, root: int, known: KnownSums | None) -> Sums:
    known, key = {} if known is None else known, (root, work.spin_penalty)
    if work.settings.group.any(key not in known):
        settings, members = work.settings, work.budget.costs(1).member * state.vector.size
        needed = members + _WORK_BYTES_PER_THREAD * settings.threads + _LEAST_ROOM
        _core.trim_heap()
        require_memory(settings.max_memory, needed, "for the second-order sum")
        engine = work.engine(state.vector, np.array([state.energy - work.constant]))
        known[key] = add_up(engine, work, state.error)
    return known[key]


def add_up(engine: _core.Engine, work: Workspace, error: float, coarseness: float = 1.0) -> Sums:
    """`error` is roughly the vector's, and sets the scale of the cutoffs. The standard error is
    `coarseness` times the usual one.

    With n of P slices, whose terms are g_j, the sum is (P / n) sum g_j, and leaving out the others
    adds the variance (P / n)^2 (1 - n / P) sum g_j^2.
    """
    size, room = engine.status().size, _room(work)
    residual = math.sqrt(error * work.hamiltonian.energy_scale / size)
    table_room = (1 - _SAMPLE_SHARE) * room
    slices, cutoff = _plan(work, size, table_room, coarseness)
    engine.limit_table(int(table_room))
    largest_sample = max(int(_SAMPLE_SHARE * room / _BYTES_PER_COLUMN), _SMALLEST_SAMPLE)
    variance = (coarseness * _STANDARD_ERROR) ** 2  # over the square of the sum

    parts: list[tuple[float, float, float, float]] = []
    wanted, squares = 1, 0.0
    while len(parts) < wanted:
        engine.compress(rounded(cutoff * residual), slice=len(parts), slices=slices)
        stored = engine.stored_second_order()
        gains = Selector(engine, work.rules, roots=1).sweep().outer_gains[0]
        scale = max(abs(stored.sum[0]), gains / 2) + _ROUNDING
        squares += stored.sum_of_squares[0]
        if slices > 1:
            allowed = _SLICES_SHARE * variance * (slices * scale) ** 2
            all_squares = squares * slices / (len(parts) + 1)
            wanted = max(wanted, math.ceil(slices * all_squares / (all_squares + allowed)))
            wanted = slices if size < _LEAST_SIZE_TO_SKIP else wanted
        own_variance = variance * wanted * (1 - _SLICES_SHARE * (wanted < slices))
        sampler = _Sampler(engine, rounded(_SAMPLING_CUTOFF * residual), largest_sample)
        sampler.settle(scale, own_variance, _LEAST_COLUMNS / coarseness / wanted, wanted)
        parts.append(
            (
                stored.sum[0] + sampler.mean("missed_second_order"),
                gains + sampler.mean("missed"),
                sampler.mean("inner"),
                sampler.variance("missed_variance"),
            )
        )
    second, outer, inner, sampled = np.mean(parts, axis=0).tolist()
    left_out = squares / wanted * (1 - wanted / slices)
    noise = slices * math.sqrt((sampled + left_out) / wanted)
    return Sums(slices * second, slices * outer, inner, noise)


def _room(work: Workspace) -> float:
    """A power of the square root of 2, so that the sum seldom follows the memory in use."""
    free = work.budget.limit - resident_bytes() - _WORK_BYTES_PER_THREAD * work.settings.threads
    room = max(work.settings.group.least(free), _LEAST_ROOM)
    return float(2 ** (math.floor(2 * math.log2(room)) / 2))


def _plan(work: Workspace, size: int, room: float, coarseness: float) -> tuple[int, float]:
    """The number of slices, and the table's cutoff."""
    slices = 1
    while 2 * slices <= min(size / _MEMBERS_PER_SLICE, _MOST_SLICES):
        slices *= 2
    cost = size / _TABLE_SIZE * (_FINDING_SHARE + (1 - _FINDING_SHARE) / slices)
    cutoff = min(_TABLE_CUTOFF * (cost * coarseness**2) ** (1 / 3), _COARSEST_CUTOFF)
    entry = work.budget.costs(1).table_entry
    needed = _TABLE_SLOTS / cutoff * entry * work.settings.group.share(size)
    while needed > slices * room and slices < _MOST_SLICES:
        slices *= 2
    return slices, cutoff


class _Sampler:
    """Pools samples, each with the weight of its columns."""

    def __init__(self, engine: _core.Engine, cutoff: float, largest: int) -> None:
        self._engine = engine
        self._cutoff = cutoff
        # A sample of more columns than the set has would be no better, yet count for more.
        self._largest = min(largest, engine.status().size)
        self._samples: list[_core.SampledGains] = []
        self._weights: list[int] = []

    def settle(self, stored: float, variance: float, columns: float, shares: int) -> None:
        """Draws `columns`, and then more until the sum, of which the table has `stored`, has this
        relative variance. It has one of `shares` equal shares of the most columns allowed."""
        drawn = 0
        while drawn < columns:
            drawn += self._draw(max(math.ceil(columns - drawn), _SMALLEST_SAMPLE))
            total = stored + abs(self.mean("missed_second_order"))
            shortfall = self.variance("second_order_variance") / (variance * total**2)
            if drawn >= columns and shortfall > 1:
                # At most doubling, since one outlier inflates the shortfall.
                columns = min(drawn * min(max(shortfall, 1.25), 2.0), _MOST_COLUMNS / shares)

    def mean(self, name: str) -> float:
        return float(np.average(self._values(name), weights=self._weights))

    def variance(self, name: str) -> float:
        """Of a mean, from those of the samples."""
        return float(np.square(self._weights) @ self._values(name)) / sum(self._weights) ** 2

    def _draw(self, columns: int) -> int:
        """Returns how many columns that counts for."""
        columns = min(columns, self._largest)
        sample = self._engine.sample(
            columns=columns, draws=_DRAWS_PER_COLUMN, cutoff=self._cutoff, seed=len(self._samples)
        )
        self._samples.append(sample)
        self._weights.append(columns)
        return max(columns, _SMALLEST_SAMPLE)

    def _values(self, name: str) -> list[float]:
        return [getattr(sample, name)[0] for sample in self._samples]
