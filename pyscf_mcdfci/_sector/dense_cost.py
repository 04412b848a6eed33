"""What the dense solver and the sparse descent cost, from counts alone.

No clock is read, so a choice between the two is the same in every run. Seconds are those of one
recent core; only their ratios matter.
"""

import functools
import math

import numpy as np

from .. import _core
from .._model.symmetry import Sector, sector_sizes
from .._runtime.types import Electrons
from .workspace import Workspace

# Each operator on strings is built for so many entries at a time.
BATCH_ENTRIES = 1 << 22
_ENTRY_BYTES = 12
_HOP_BYTES = 16
# For each string: its place and energy, and its share of a thread's panel.
_STRING_BYTES = 40
_PANEL_BYTES = 8 * 33
_ROW_PADDING = 16
_FIXED_BYTES = 4e6

_MULTIPLY_ADD_SECONDS = 0.08e-9
_FUNCTION_SECONDS = 25e-9  # the linear algebra of a step, for each basis function and root
_STEP_SECONDS = 20e-6
_ENTRY_SECONDS = 5e-9  # building a table
_WHOLE_SECONDS = 40e-9, 0.1e-9  # times the square and the cube of the dimension
# To 1e-8 it takes 10 steps near equilibrium, and 60 for a stretched chain in delocalised orbitals.
USUAL_STEPS = 25

# The descent: an element between a block and the set, and as many of them as a column costs.
_LINK_SECONDS = 40e-9
_COLUMN_LINKS = 30


def descent_seconds(links: float, columns: float) -> float:
    """For the counts in the sparse engine's status."""
    return _LINK_SECONDS * (links + _COLUMN_LINKS * columns)


def step_seconds(multiply_adds: float, dimension: int) -> float:
    """One step of one root."""
    return _STEP_SECONDS + _MULTIPLY_ADD_SECONDS * multiply_adds + _FUNCTION_SECONDS * dimension


def dense_seconds(work: Workspace, sector: Sector, roots: int, steps: int = USUAL_STEPS) -> float:
    """From nothing to 1e-8. Infinite if the dense solver cannot hold the strings."""
    if not _has_strings(work):
        return math.inf
    dimension, filled = _dimension(work, sector), _filled_share(work)
    tables, rebuilt = (_ENTRY_SECONDS * entries for entries in _table_entries(work, filled))
    if _core.dense.is_whole(size=dimension, roots=roots):
        return tables + (_WHOLE_SECONDS[0] + _WHOLE_SECONDS[1] * dimension) * dimension**2
    norb, (alpha, beta) = work.problem.norb, work.problem.nelec
    moves = [count * (norb - count + 1) for count in (alpha, beta)]
    elements = filled * moves[0] * moves[1] + sum(
        _string_neighbours(norb, count, filled) for count in (alpha, beta)
    )
    # Rows shorter than a vector register, or fewer than it has lanes, leave the rest idle.
    shortest = min(math.comb(norb, alpha), math.comb(norb, beta))
    idle = 1 + _ROW_PADDING / 2 * _label_count(work) / shortest
    return tables + steps * roots * (rebuilt + step_seconds(idle * elements * dimension, dimension))


def dense_bytes(work: Workspace, sector: Sector, roots: int) -> float:
    """The most that a DenseSector takes, with the tables that all sectors share and its vectors
    in listed form. Infinite if it cannot hold the strings."""
    if not _has_strings(work):
        return math.inf
    norb, nelec = work.problem.norb, work.problem.nelec
    dimension = _dimension(work, sector)
    strings = [math.comb(norb, count) for count in nelec]
    hops = sum(n * count * (norb - count + 1) for n, count in zip(strings, nelec, strict=True))
    tables = _ENTRY_BYTES * _table_entries(work, _filled_share(work))[0] + _HOP_BYTES * hops
    tables += _STRING_BYTES * sum(strings) + _PANEL_BYTES * work.settings.threads * max(strings)
    unpacked = dimension * (2 if sector.parity else 1) + _ROW_PADDING * strings[0]
    listed = 3 + 2 * roots * (2 if work.saves_checkpoints else 1)
    held = _core.dense.vectors_held(roots=roots)
    if _core.dense.is_whole(size=dimension, roots=roots):
        held = 5 * dimension + 4 * roots  # the matrix, and the rotations that diagonalise it
    return _FIXED_BYTES + tables + 8 * (2 * unpacked + (held + listed) * dimension)


def _has_strings(work: Workspace) -> bool:
    norb = work.problem.norb
    return norb <= _core.dense.MOST_ORBITALS and all(
        math.comb(norb, count) < 2**32 for count in work.problem.nelec
    )


@functools.lru_cache(maxsize=16)
def _sizes(labels: tuple[int, ...], nelec: Electrons, paired: bool) -> dict[Sector, int]:
    return sector_sizes(np.array(labels), nelec, paired)


def _dimension(work: Workspace, sector: Sector) -> int:
    return _sizes(tuple(work.labels.tolist()), work.problem.nelec, sector.parity != 0)[sector]


def _label_count(work: Workspace) -> int:
    return len(_sizes(tuple(work.labels.tolist()), work.problem.nelec, False))


@functools.lru_cache(maxsize=16)
def _allowed_share(labels: tuple[int, ...]) -> float:
    pairs = np.bincount(np.bitwise_xor.outer(labels, labels).ravel())
    return float(pairs @ pairs) / len(labels) ** 4


def _filled_share(work: Workspace) -> float:
    """Of the two-electron integrals: those that are neither forbidden nor zero."""
    nonzero = max(np.count_nonzero(block) / block.size for block in work.problem.eri)
    return min(float(nonzero), _allowed_share(tuple(work.labels.tolist())))


def _string_neighbours(norb: int, electrons: int, filled: float) -> float:
    """The single and double excitations of a string that H has."""
    holes = norb - electrons
    singles = electrons * holes * min(1, math.sqrt(filled) + 2 / norb)
    return singles + filled * math.comb(electrons, 2) * math.comb(holes, 2)


def _table_entries(work: Workspace, filled: float) -> tuple[float, float]:
    """Those that are held at a time, and those that are built again for each product."""
    norb, (alpha, beta) = work.problem.norb, work.problem.nelec
    counts = (beta,) if work.problem.paired else (alpha, beta)
    tables = [math.comb(norb, n) * _string_neighbours(norb, n, filled) for n in counts]
    one_pair = math.comb(norb, beta) * (2 + filled * beta * (norb - beta))
    tables.append(math.comb(norb + 1, 2) * one_pair)
    held = sum(min(entries, BATCH_ENTRIES) for entries in tables) + one_pair
    return held, sum(entries for entries in tables if entries > BATCH_ENTRIES)
