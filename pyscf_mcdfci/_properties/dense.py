"""Density matrices, string by string, of vectors that fill much of their space.

The core reads the point group and the parity under spin flip from the vectors' own coefficients.
Both functions return dm1[spin, p, q] = <q+ p>, and 0, 1 (spin-traced) or 3 (aa, ab, bb) blocks of
dm2[p, q, r, s] = <p+ r+ s q>.
"""

import math
from collections.abc import Sequence

import numpy as np

from .. import _core
from .._model.problem import space_shape
from .._model.symmetry import Span
from .._runtime.ranks import ALONE, Group
from .._runtime.types import Electrons, Reals
from .._vectors.dense import MOST_ORBITALS, common_instructions
from .._vectors.expansion import Expansion

# Searching costs about as much for a listed determinant as strings do for this many of its sector.
# It also bounds their memory, by the size of the list.
_SECTOR_PER_DETERMINANT = 10
# The number of sectors is read from this many determinants. The core tells so many apart.
_SAMPLE = 300
_MOST_SECTORS = 16
# A space of this size takes less time than setting up a search.
_TINY_SPACE = 5000
# A string's tables take as long as this many determinants, for each of its single excitations.
_DETERMINANTS_PER_HOP = 0.5


def fills_its_space(vectors: Expansion) -> bool:
    """Whether going through all strings is cheaper than searching among the listed determinants."""
    norb, nelec = vectors.norb, vectors.nelec
    if norb > MOST_ORBITALS:
        return False
    shape = space_shape(norb, nelec)
    hops = sum(n * count * (norb - count + 1) for n, count in zip(shape, nelec, strict=True))
    listed = vectors.total_size() * (2 if vectors.parity else 1)
    affordable = _TINY_SPACE + _SECTOR_PER_DETERMINANT * listed - _DETERMINANTS_PER_HOP * hops
    needed = math.prod(shape) / max(affordable, 1)  # sectors
    return affordable > 0 and (
        needed <= 1 or (needed <= _MOST_SECTORS and needed <= _sector_count(vectors))
    )


def _sector_count(vectors: Expansion) -> int:
    """Two for each set of orbitals in which all determinants agree on having an odd count."""
    sample = vectors.group.gather(vectors.determinants[:: vectors.size // _SAMPLE + 1])
    lone = sample[:, 0, 0] ^ sample[:, 1, 0]
    return 1 << vectors.norb - 1 - len(Span(np.unique(lone ^ lone[:1]).tolist()))


def listed_density_matrices(
    vectors: Expansion, two_body_blocks: int, threads: int
) -> tuple[Reals, Reals]:
    """Between the first column and the last. Every rank does all of the work."""
    whole = vectors.gathered()
    one, two = _core.dense.listed_densities(
        norb=whole.norb,
        electrons=whole.nelec,
        determinants=whole.determinants,
        values=whole.values,
        parity=whole.parity,
        two_body_blocks=two_body_blocks,
        instructions=common_instructions(vectors.group),
        threads=threads,
    )
    return np.ascontiguousarray(one.transpose(0, 2, 1)), two


def array_density_matrices(
    vectors: Sequence[Reals],
    space: tuple[int, Electrons],
    two_body_blocks: int,
    threads: int,
    group: Group = ALONE,
) -> tuple[Reals, Reals]:
    """Of one of PySCF's arrays, or between a bra and a ket."""
    one, two = _core.dense.array_densities(
        norb=space[0],
        electrons=space[1],
        vectors=[np.reshape(vector, space_shape(*space)) for vector in vectors],
        two_body_blocks=two_body_blocks,
        instructions=common_instructions(group),
        threads=threads,
    )
    return np.ascontiguousarray(one.transpose(0, 2, 1)), two


def array_spin_square(vector: Reals, space: tuple[int, Electrons], threads: int) -> float:
    """<c|S^2|c> = Sz (Sz + 1) <c|c> + N_beta - sum_pq dm2ab[p, q, q, p], in restricted orbitals."""
    (_, beta), (_, mixed, _) = array_density_matrices([vector], space, 3, threads)
    sz, weight = (space[1][0] - space[1][1]) / 2, np.einsum("ab,ab", vector, vector)
    return float(sz * (sz + 1) * weight + np.trace(beta) - np.einsum("pqqp", mixed))
