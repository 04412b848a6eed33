"""Finds the momenta, linear or angular, that the listed index orders conserve.

Give orbital p the unknown momentum e_p. A listed (ij|kl) says e_i - e_j + e_k - e_l = 0, and these
relations span an integer lattice. Two combinations of momenta are equal, as on a ring or about an
axis, if they differ by a member of it.
"""

from collections.abc import Iterable

import numpy as np

from ..._runtime.types import Flags
from .records import Indices


def momentum_transfers(relations: Iterable[Indices], count: int) -> Indices:
    """[i, j]: a name for e_i - e_j, which is 0 where that vanishes.

    `relations` holds arrays of shape (4, n) with the orbitals i, j, k, l, all below `count`.
    """
    lattice = _Lattice(count)
    transfers = lattice.differences()
    for batch in relations:
        while (broken := batch[:, ~conserves(transfers, batch)]).size:
            for orbitals in broken.T[:: broken.shape[1] // (2 * count) + 1]:
                vector = np.zeros(count, dtype=np.int64)
                np.add.at(vector, orbitals, [1, -1, 1, -1])
                lattice.add(vector)
            transfers, batch = lattice.differences(), broken
        if (transfers == transfers.T).all():  # no further relation can tell (ij| from (ji|
            break
    return transfers


def conserves(transfers: Indices, orbitals: Indices) -> Flags:
    p, q, r, s = orbitals
    return np.asarray(transfers[p, q] == transfers[s, r])


class _Lattice:
    """Integer vectors in Hermite normal form: row p is zero before place p, and positive there."""

    def __init__(self, length: int) -> None:
        self._rows = np.zeros((length, length), dtype=np.int64)
        self._hash = np.random.default_rng(0).integers(2**62, size=length)

    def add(self, vector: Indices) -> None:
        rows = self._rows
        while vector.any():
            pivot = int(np.flatnonzero(vector)[0])
            row = rows[pivot].copy()
            while vector[pivot]:  # Euclid's algorithm
                row, vector = vector, row - row[pivot] // vector[pivot] * vector
            if (row != rows[pivot]).any():
                rows[pivot] = row * np.sign(row[pivot])
                # Reduced rows keep the numbers small.
                for later in pivot + np.flatnonzero(rows.diagonal()[pivot:]):
                    _reduce(rows[:later], rows[later], later)

    def differences(self) -> Indices:
        """[i, j]: a hash of the remainder of e_i - e_j."""
        rows, periods = self._rows, self._rows.diagonal()
        # Where a row begins with 1, it expresses that orbital's momentum by those of others.
        units = np.eye(len(rows), dtype=np.int64) - rows * (periods == 1)[:, None]
        names = []
        for unit in units:
            remainders = unit - units
            for pivot in np.flatnonzero(periods > 1):
                _reduce(remainders, rows[pivot], pivot)
            names.append(remainders @ self._hash)
        return np.array(names)


def _reduce(vectors: Indices, row: Indices, pivot: np.intp) -> None:
    multiples = vectors[:, pivot] // row[pivot]
    if multiples.any():
        vectors -= np.outer(multiples, row)
