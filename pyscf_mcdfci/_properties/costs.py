"""Keeps density matrices and S^2 of sparse vectors within `max_memory`, or refuses at the start."""

from collections.abc import Sequence

import numpy as np

from .. import _core
from .._runtime.memory import MEGABYTE, require_memory, resident_bytes
from .._runtime.ranks import Group
from .._runtime.types import Electrons, Words
from .._vectors.expansion import Expansion, fold
from .._vectors.sparse import SparseVector, word_count

# Less is taken without a look at the memory, so that a process which is over its limit for other
# reasons can still read small vectors.
_NOTICEABLE_BYTES = 16e6
_HEAP_SLACK = 1.12  # lists that have grown leave holes, which stay resident
_TILE_BYTES_PER_THREAD = 1e6
# The core searches blocks of an eighth of the set, up to this size, and then of 1/64 of it.
_LARGEST_BLOCK = 65536


def folded_for_reading(
    vectors: Sequence[SparseVector],
    space: tuple[int, Electrons],
    group: Group,
    *,
    two_body_blocks: int | None,
    threads: int,
    max_memory: float,
) -> Expansion:
    """The vectors in their smallest basis, if there is also room for what is to be computed.

    That is S^2 for `two_body_blocks=None`, and otherwise density matrices.
    """
    norb, nelec = space
    costs = _core.reading_costs(norb=norb, electrons=max(nelec))
    purpose = "for S^2" if two_body_blocks is None else "for the density matrices"

    def fits(needed: float) -> bool:
        return needed <= _NOTICEABLE_BYTES or resident_bytes() + needed <= max_memory * MEGABYTE

    def work_bytes(rows: int, alpha_strings: int, beta_strings: int) -> float:
        if two_body_blocks is None:
            return costs.merged_row * rows
        index = costs.member * rows + costs.string * (alpha_strings + beta_strings)
        if not two_body_blocks:
            return index
        block = min(rows / 8, max(_LARGEST_BLOCK, group.size * rows / 64))
        result = 8.0 * two_body_blocks * norb**4
        # Threads sum into copies, and the solver remembers one.
        copies = min(result * max(threads - 1, 1), costs.thread_copies)
        search = costs.string_family * alpha_strings + costs.probe * block
        return _HEAP_SLACK * (index + search) + result + copies + _TILE_BYTES_PER_THREAD * threads

    # Roots of one solve share their determinants, and nearly all have a spin-flip parity.
    records = max(map(len, vectors))
    row_bytes = 16 * word_count(norb) + 8 * len(vectors)
    folding = (costs.merged_row + row_bytes) * records
    if not fits(folding):
        names = [np.asarray(vector)[name][:, 0] for name in ("alpha", "beta") for vector in vectors]
        strings = max(map(_distinct, names))
        whole = row_bytes * records + work_bytes(records, strings, strings)
        require_memory(max_memory, max(folding, whole), purpose)
    folded = fold(vectors, norb, nelec, group)
    if not fits(work_bytes(folded.size, 2 * folded.size, folded.size)):
        alpha, beta = (_distinct(folded.determinants[:, spin]) for spin in range(2))
        if folded.parity:  # both spins share one table
            alpha, beta = _distinct(folded.determinants.reshape(2 * folded.size, -1)), 0
        if not fits(needed := work_bytes(folded.size, alpha, beta)):
            require_memory(max_memory, needed, purpose)
    return folded


def _distinct(strings: Words) -> int:
    """Strings of several words are told apart by their sum, which is close enough for a count."""
    sums = strings.sum(axis=1)
    sums.sort()
    return 1 + int(np.count_nonzero(sums[1:] != sums[:-1]))
