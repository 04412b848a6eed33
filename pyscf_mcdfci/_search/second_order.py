"""The Epstein-Nesbet sum over the determinants that one vector lacks.

The large terms of H c are added up in a table. The small ones are too many for that: in a large
basis, the last percent of the sum lies in thousands of terms for each member. What the table misses
is therefore measured on exact rows of H. A hash of the determinants chooses those rows, so the sum
is the same in every run.
"""

import math

import numpy as np

from .. import _core
from . import schedule
from .descent import Workspace
from .memory import entry_bytes, require_memory, resident_bytes

# Of the sum. It puts the promised 1% at four standard errors.
_STANDARD_ERROR = 0.0025
_LEAST_SAMPLES = 6
_MOST_SAMPLES = 64
_DRAWS_PER_COLUMN = 16
# Cutoffs are shares of a typical element of the residual. The samples follow terms down to this.
_SAMPLING_CUTOFF = 0.002
# The table takes up to this many slots for each member, divided by its cutoff.
_TABLE_SLOTS = 14


def outer_sum(engine: _core.Engine, work: Workspace, error: float) -> float:
    """`error` is roughly the vector's, and sets the scale of the cutoffs."""
    settings, size = work.settings, engine.status().size
    own_size = settings.group.share(size)
    entry = entry_bytes(work.problem.norb, 1)
    work_lists = 12e6 * settings.threads + 16 * own_size
    least_table = 8e6 + 2.5 * entry * own_size
    require_memory(settings.max_memory, work_lists + least_table, "for the second-order sum")
    room = settings.group.least(0.8 * (work.budget.limit - resident_bytes() - work_lists))

    # The table costs in proportion to the size and the samples do not, so large sets rely on those.
    cutoff = min(0.1 * (size / 1e5) ** (1 / 3), 0.5)
    while _TABLE_SLOTS / cutoff * entry * own_size > room and cutoff < 2:
        cutoff *= 2
    residual = math.sqrt(error * work.hamiltonian.energy_scale / size)
    engine.limit_table(int(room))
    engine.compress(schedule.rounded(cutoff * residual))
    stored = engine.stored_second_order()[0]

    columns = int(np.clip(size // 400, 500, 20000))
    least_term = schedule.rounded(_SAMPLING_CUTOFF * residual)
    sums: list[float] = []
    while len(sums) < _MOST_SAMPLES and not _settled(sums):
        sample = engine.sample(columns, _DRAWS_PER_COLUMN, least_term, len(sums))
        sums.append(stored + sample.missed_second_order[0])
    return float(np.mean(sums))


def _settled(sums: list[float]) -> bool:
    if len(sums) < _LEAST_SAMPLES:
        return False
    standard_error = np.std(sums, ddof=1) / math.sqrt(len(sums))
    return bool(standard_error <= _STANDARD_ERROR * abs(np.mean(sums)) + 1e-15)
