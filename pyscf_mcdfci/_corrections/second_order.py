"""The Epstein-Nesbet sum over the determinants that one vector lacks.

The large terms of H c are added up in a table. The small ones are too many for that: in a large
basis, the last percent of the sum lies in thousands of terms for each member. What the table misses
is therefore measured on exact rows of H. A hash of the determinants chooses those rows, so the sum
is the same in every run.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _core
from .._runtime.memory import resident_bytes
from .._runtime.types import Reals
from .._sector.rules import rounded
from .._sector.selection import Selector
from .._sector.workspace import Workspace
from .._vectors.expansion import Expansion

# Of the sum. It puts the documented 1% at four standard errors.
_STANDARD_ERROR = 0.0025
# Fewer columns than this, for that error, would misjudge their own heavy-tailed scatter. More than
# the second number would take long over a sum whose terms cancel.
_LEAST_COLUMNS, _MOST_COLUMNS = 1000, 300000
_DRAWS_PER_COLUMN = 12
# Cutoffs are shares of a typical element of the residual. The samples follow terms down to this.
_SAMPLING_CUTOFF = 0.002
# The table costs in proportion to the size of the set and the samples do not, so its cutoff grows
# as the cube root of the size. Both cost about the same with this cutoff at this size.
_TABLE_CUTOFF, _TABLE_SIZE = 0.2, 1e5
_COARSEST_CUTOFF = 0.7
# The table takes up to this many slots for each member, divided by its cutoff. With less room than
# at the last cutoff it only notes who the members are, and the samples do the rest.
_TABLE_SLOTS = 14
_LAST_CUTOFF = 8
# Lists of updates and of sampled columns, the draws of one column, and the samples' share of the
# room that is left.
_WORK_BYTES_PER_THREAD = 6e6
_BYTES_PER_COLUMN = 5000
_SAMPLE_SHARE = 0.25
_SMALLEST_SAMPLE = 100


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
        engine = work.engine(state.vector, np.array([state.energy - work.constant]))
        known[key] = add_up(engine, work, state.error)
    return known[key]


def add_up(engine: _core.Engine, work: Workspace, error: float, coarseness: float = 1.0) -> Sums:
    """`error` is roughly the vector's, and sets the scale of the cutoffs. The standard error and
    the table's cutoff are `coarseness` times the usual ones."""
    settings, size = work.settings, engine.status().size
    free = work.budget.limit - resident_bytes() - _WORK_BYTES_PER_THREAD * settings.threads
    room = _steady(settings.group.least(free))
    residual = math.sqrt(error * work.hamiltonian.energy_scale / size)

    cutoff = coarseness * min(_TABLE_CUTOFF * (size / _TABLE_SIZE) ** (1 / 3), _COARSEST_CUTOFF)
    table_room = (1 - _SAMPLE_SHARE) * room
    slot_bytes = work.budget.costs(1).table_entry * settings.group.share(size)
    while _TABLE_SLOTS / cutoff * slot_bytes > table_room and cutoff < math.inf:
        cutoff = 2 * cutoff if cutoff < _LAST_CUTOFF / 2 else math.inf
    engine.limit_table(int(max(table_room, slot_bytes)))
    engine.compress(rounded(cutoff * residual) if cutoff < math.inf else cutoff)
    stored_gains = Selector(engine, work.rules, roots=1).sweep().outer_gains[0]

    largest = max(int(_SAMPLE_SHARE * room / _BYTES_PER_COLUMN), _SMALLEST_SAMPLE)
    sampler = _Sampler(engine, rounded(_SAMPLING_CUTOFF * residual), largest)
    stored = engine.stored_second_order()[0]
    wanted = _LEAST_COLUMNS / coarseness
    while sampler.columns < wanted:
        sampler.draw(math.ceil(wanted - sampler.columns))
        scale = max(abs(stored + sampler.mean("missed_second_order")), stored_gains / 2)
        allowed = coarseness * _STANDARD_ERROR * scale + 1e-15
        shortfall = (sampler.noise("second_order_variance") / allowed) ** 2
        # At most doubling, since one outlier inflates the shortfall.
        growth = min(max(shortfall, 1.25), 2.0) if shortfall > 1 else 1.0
        wanted = max(min(growth * sampler.columns, _MOST_COLUMNS), _LEAST_COLUMNS / coarseness)
    return Sums(
        stored + sampler.mean("missed_second_order"),
        stored_gains + sampler.mean("missed"),
        sampler.mean("inner"),
        sampler.noise("missed_variance"),
    )


def _steady(room: float) -> float:
    """A power of the square root of 2, so that the sum seldom follows the memory in use."""
    return float(2 ** (math.floor(2 * math.log2(max(room, 1.0))) / 2))


class _Sampler:
    """Pools samples, each with the weight of its columns."""

    def __init__(self, engine: _core.Engine, cutoff: float, largest: int) -> None:
        self._engine = engine
        self._cutoff = cutoff
        # A sample of more columns than the set has would be no better, yet count for more.
        self._largest = min(largest, engine.status().size)
        self._samples: list[_core.SampledGains] = []
        self._weights: list[int] = []
        self.columns = 0

    def draw(self, columns: int) -> None:
        columns = min(columns, self._largest)
        sample = self._engine.sample(
            columns=columns, draws=_DRAWS_PER_COLUMN, cutoff=self._cutoff, seed=len(self._samples)
        )
        self._samples.append(sample)
        self._weights.append(columns)
        self.columns += max(columns, _SMALLEST_SAMPLE)

    def mean(self, name: str) -> float:
        return float(np.average(self._values(name), weights=self._weights))

    def noise(self, name: str) -> float:
        """Of a mean, from the samples' variances."""
        return math.sqrt(np.sum(np.square(self._weights) * self._values(name))) / sum(self._weights)

    def _values(self, name: str) -> list[float]:
        return [getattr(sample, name)[0] for sample in self._samples]
