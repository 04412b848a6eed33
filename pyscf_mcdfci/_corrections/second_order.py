"""The Epstein-Nesbet sum over the determinants that one vector lacks.

The large terms of H c are added up in a table. The small ones are too many for that: in a large
basis, the last percent of the sum lies in thousands of terms for each member. What the table misses
is therefore measured on exact rows of H. A hash of the determinants chooses those rows, so the sum
is the same in every run.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._runtime.memory import require_memory, resident_bytes
from .._runtime.types import Reals
from .._sector.budget import ENTRIES_PER_MEMBER, SWEEP_BYTES
from .._sector.rules import rounded
from .._sector.workspace import Workspace
from .._vectors.expansion import Expansion

# Of the sum. It puts the documented 1% at four standard errors.
_STANDARD_ERROR = 0.0025
_LEAST_SAMPLES = 6
_MOST_SAMPLES = 64
_DRAWS_PER_COLUMN = 16
# Cutoffs are shares of a typical element of the residual. The samples follow terms down to this.
_SAMPLING_CUTOFF = 0.002
# The table takes up to this many slots for each member, divided by its cutoff.
_TABLE_SLOTS = 14
_LEAST_TABLE_BYTES = 8e6
_WORK_BYTES_PER_THREAD = 12e6


@dataclass(frozen=True)
class State:
    """One root of a solve, over its own determinants, as the engine sees it."""

    vector: Expansion
    energy: float  # with all constants
    error: float  # the solve's estimate


def outer_sum(engine: _core.Engine, work: Workspace, error: float) -> float:
    """`error` is roughly the vector's, and sets the scale of the cutoffs."""
    settings, size = work.settings, engine.status().size
    own_size = settings.group.share(size)
    entry = work.budget.costs(1).table_entry
    work_lists = _WORK_BYTES_PER_THREAD * settings.threads + SWEEP_BYTES * own_size
    least_table = _LEAST_TABLE_BYTES + ENTRIES_PER_MEMBER * entry * own_size
    require_memory(settings.max_memory, work_lists + least_table, "for the second-order sum")
    room = settings.group.least(0.8 * (work.budget.limit - resident_bytes() - work_lists))

    # The table costs in proportion to the size and the samples do not, so large sets rely on those.
    cutoff = min(0.1 * (size / 1e5) ** (1 / 3), 0.5)
    while _TABLE_SLOTS / cutoff * entry * own_size > room and cutoff < 2:
        cutoff *= 2
    residual = math.sqrt(error * work.hamiltonian.energy_scale / size)
    engine.limit_table(int(room))
    engine.compress(rounded(cutoff * residual))
    stored = engine.stored_second_order()[0]

    columns = int(np.clip(size // 400, 500, 20000))
    least_term = rounded(_SAMPLING_CUTOFF * residual)
    sums: list[float] = []
    while len(sums) < _MOST_SAMPLES and not _settled(sums):
        sample = engine.sample(
            columns=columns, draws=_DRAWS_PER_COLUMN, cutoff=least_term, seed=len(sums)
        )
        sums.append(stored + sample.missed_second_order[0])
    return float(np.mean(sums))


def _settled(sums: list[float]) -> bool:
    if len(sums) < _LEAST_SAMPLES:
        return False
    standard_error = np.std(sums, ddof=1) / math.sqrt(len(sums))
    return bool(standard_error <= _STANDARD_ERROR * abs(np.mean(sums)) + 1e-15)


def second_order(work: Workspace, states: Iterable[State]) -> Reals:
    """For each state, the sum of (H c)_j^2 / (E - H_jj) over the determinants j that it lacks."""
    return np.array(
        [
            outer_sum(
                work.engine(state.vector, np.array([state.energy - work.constant])),
                work,
                state.error,
            )
            for state in states
        ]
    )
