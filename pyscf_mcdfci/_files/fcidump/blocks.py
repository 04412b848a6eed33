"""The one- and two-electron integrals of given spins, as the file lists them.

Real values over complex orbitals obey (ij|kl) = (kl|ij) = (ji|lk), but (ij|lk) is another number.
So each place in a packed array has two values: the direct one, where i > j and k > l, and the
crossed one, where only one pair descends. For real orbitals they are equal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyscf import lib

from ..._model.integrals import Unshared, chunks, pair_count
from ..._runtime.types import Flags, Reals
from .records import Indices, Records
from .tables import Storage, Table, is_listed, pair_index

# Smaller integrals are no evidence of how a file is ordered: writers drop some and keep others.
SIZEABLE = 1e-4
_CHUNK = 1 << 15


class Terms(NamedTuple):
    """Places of a block at which something is listed."""

    places: Indices
    orbitals: Indices  # shape (4, n): i >= j and k >= l, numbered over all spins
    direct: Reals
    crossed: Reals

    @property
    def two_valued(self) -> Flags:
        """Where i = j or k = l, there is only the direct value."""
        return np.asarray((self.orbitals[::2] != self.orbitals[1::2]).all(axis=0))


class OneBodyBlock:
    def __init__(self, norb: int, storage: Storage) -> None:
        self.table = Table(pair_count(norb), storage)

    def assign(self, orbitals: Indices, records: Records) -> None:
        self.table.assign(pair_index(orbitals[0], orbitals[1]), records)

    def matrix(self) -> Reals:
        return np.asarray(lib.unpack_tril(self.table.values))


class TwoBodyBlock:
    """Packed 8-fold for one spin, and 4-fold between two."""

    def __init__(self, norb: int, storage: Storage, spins: tuple[int, int] = (0, 0)) -> None:
        self.norb = norb
        self._npair = pair_count(norb)
        self._same_spin = spins[0] == spins[1]
        self._offsets = norb * np.repeat(spins, 2)[:, None]
        self._storage = storage
        self.direct = Table(pair_count(self._npair) if self._same_spin else self._npair**2, storage)
        self.crossed: Table | None = None  # few files need it
        # A checksum that is zero if each (ij|kl) is listed as often as (ji|lk).
        self._imbalance: int | None = None

    @property
    def is_empty(self) -> bool:
        return self.direct.is_empty and self.crossed is None

    @property
    def lists_conjugates(self) -> bool:
        """Whether the writer took no symmetry within a pair for granted."""
        return self._imbalance == 0

    def assign(self, orbitals: Indices, records: Records) -> None:
        ij, kl = pair_index(orbitals[0], orbitals[1]), pair_index(orbitals[2], orbitals[3])
        places = pair_index(ij, kl) if self._same_spin else ij * self._npair + kl
        left, right = np.sign(orbitals[0] - orbitals[1]), np.sign(orbitals[2] - orbitals[3])
        kinds = left * right
        if (telling := (kinds != 0) & (np.abs(records.values) > SIZEABLE)).any():
            directions = np.where(ij >= kl, left, right)[telling]
            weights = _scrambled(2 * places[telling] + (kinds[telling] < 0))
            self._imbalance = ((self._imbalance or 0) + int(directions @ weights)) % 2**64
        if (crossed := kinds < 0).any():
            self.crossed = self.crossed or Table(self.direct.values.size, self._storage)
            self.crossed.assign(places[crossed], records.select(crossed))
        self.direct.assign(places[~crossed], records.select(~crossed))

    def terms(self) -> Iterator[Terms]:
        pairs = np.array(np.tril_indices(self.norb))
        row_starts = np.cumsum(np.arange(self._npair))
        for start in range(0, self.direct.values.size, _CHUNK):
            direct = self.direct.values[start : start + _CHUNK]
            crossed = np.zeros_like(direct)
            if self.crossed is not None:
                crossed = self.crossed.values[start : start + _CHUNK]
            found = np.flatnonzero(is_listed(direct) | is_listed(crossed))
            if not found.size:
                continue
            places = found + start
            if self._same_spin:
                ij = np.searchsorted(row_starts, places, side="right") - 1
                kl = places - row_starts[ij]
            else:
                ij, kl = np.divmod(places, self._npair)
            orbitals = np.vstack([pairs[:, ij], pairs[:, kl]]) + self._offsets
            yield Terms(places, orbitals, direct[found], crossed[found])

    def merged(self) -> Reals:
        """The integrals over real orbitals: the mean of the two values, or the one listed."""
        if self.crossed is not None:
            for places, _, direct, crossed in self.terms():
                means = np.where(is_listed(direct), (direct + crossed) / 2, crossed)
                self.direct.put(places, np.where(is_listed(crossed), means, direct))
        shape = (-1,) if self._same_spin else (self._npair, self._npair)
        return self.direct.values.reshape(shape).view(Unshared)

    def largest(self) -> float:
        tables = [table for table in (self.direct, self.crossed) if table is not None]
        return max(float(np.abs(part).max()) for table in tables for part in chunks(table.values))


def _scrambled(numbers: Indices) -> Indices:
    """A hash whose sums over two different sets are all but never equal."""
    for _ in range(2):
        numbers = (numbers + 1) * 0x2545F4914F6CDD1D
        numbers ^= numbers >> 29
    return numbers
