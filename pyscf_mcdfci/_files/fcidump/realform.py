"""Real combinations of complex orbitals, such as plane waves or orbitals of definite Lz.

If the conjugate of each orbital p is s_p times an orbital p' of the set, with s_p = +1 or -1, then
(p + s_p p') / sqrt 2 and (p - s_p p') / (i sqrt 2) are real. The file does not give p' or s_p, so
they are found from (ij|kl) = s_i s_j (j'i'|kl). The result is accepted only if all the transformed
integrals come out real and symmetric, so a wrong guess cannot give a wrong Hamiltonian.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pyscf import lib
from scipy import sparse

from ..._model.integrals import Unshared, pair_count
from ..._runtime.types import Reals
from .blocks import TwoBodyBlock
from .orders import FourFold
from .records import Indices
from .tables import Storage, Table, is_listed, pair_index

Complexes = NDArray[np.complex128]

# What may be left of imaginary or unsymmetric parts: the last digit of a file with six decimals.
_MISMATCH = 2e-6
# Below this, a transformed integral is what rounding leaves of terms that cancel.
_CANCELLED = 1e-14


@dataclass(frozen=True)
class RealForm:
    h1e: Reals
    eri: Reals  # packed 8-fold
    orbitals: Complexes  # columns: the real orbitals over the file's


def real_form(
    h1e: Reals, block: TwoBodyBlock, found: FourFold, storage: Storage
) -> RealForm | None:
    integrals = _Integrals(block, found)
    for partners in _pairings(h1e, integrals, found.transfers):
        orbitals = _real_orbitals(partners, _signs(h1e, integrals, partners))
        real_h1e = orbitals.conj().T @ h1e @ orbitals
        if np.abs(real_h1e.imag).max() > _MISMATCH * max(1.0, np.abs(h1e).max()):
            continue
        if (eri := _transformed(integrals, orbitals, storage)) is not None:
            return RealForm((real_h1e.real + real_h1e.real.T) / 2, eri, orbitals)
    return None


class _Integrals:
    """The 4-fold integrals, a matrix at a time."""

    def __init__(self, block: TwoBodyBlock, found: FourFold) -> None:
        self._block, self._found = block, found
        orbitals = np.arange(block.norb)
        self._pairs = pair_index(orbitals[:, None], orbitals)
        self._directions = np.sign(orbitals[:, None] - orbitals)

    def row(self, i: int, j: int) -> Reals:
        """[k, l] = (ij|kl)."""
        block, transfers = self._block, self._found.transfers
        direct = lib.unpack_row(block.direct.values, int(self._pairs[i, j]))[self._pairs]
        crossed = np.zeros_like(direct)
        if block.crossed is not None:
            crossed = lib.unpack_row(block.crossed.values, int(self._pairs[i, j]))[self._pairs]
        is_crossed = self._directions * self._directions[i, j] < 0
        own, other = np.where(is_crossed, (crossed, direct), (direct, crossed))
        if self._found.literal:
            return np.asarray(own)
        return np.asarray(np.where(is_listed(own), own, other) * (transfers[i, j] == transfers.T))


def _pairings(h1e: Reals, integrals: _Integrals, transfers: Indices) -> Iterator[Indices]:
    """Candidates for p'. Partners have the same density, and e_p + e_p' is the same for all p."""
    norb = len(h1e)
    traits = np.array([[h1e[p, p], *integrals.row(p, p).diagonal()] for p in range(norb)])
    distances = np.array([np.abs(traits - own).max(axis=1) for own in traits])
    distances[distances > 2 * _MISMATCH * max(1.0, np.abs(traits).max())] = np.inf
    # Of an orbital and its twin, the twin is the likelier partner.
    distances += np.eye(norb) * np.abs(traits).max()
    tried = set()
    for first in np.flatnonzero(np.isfinite(distances[0])):
        options = np.where(transfers[:, 0, None] == transfers[first], distances, np.inf)
        partners = options.argmin(axis=1)
        mutual = (partners[partners] == np.arange(norb)).all()
        if mutual and np.isfinite(options.min(axis=1)).all() and partners.tobytes() not in tried:
            tried.add(partners.tobytes())
            yield partners


def _signs(h1e: Reals, integrals: _Integrals, partners: Indices) -> Reals:
    """s_p, passed on along the pairs whose product s_i s_j is best determined."""
    norb = len(h1e)
    products = h1e * h1e[np.ix_(partners, partners)]
    for i, j in itertools.combinations(range(norb), 2):
        products[i, j] += np.sum(integrals.row(i, j) * integrals.row(partners[j], partners[i]))
        products[j, i] = products[i, j]
    products[np.arange(norb), partners] = 1 + np.abs(products).max()  # partners share their sign
    signs: Reals = np.eye(norb)[0]
    for _ in range(norb - 1):
        known, open_ = np.flatnonzero(signs), np.flatnonzero(signs == 0)
        links = products[np.ix_(known, open_)]
        source, target = np.unravel_index(np.abs(links).argmax(), links.shape)
        signs[open_[target]] = np.copysign(1, signs[known[source]] * links[source, target])
    return signs


def _real_orbitals(partners: Indices, signs: Reals) -> Complexes:
    """The cosine takes the place of the first orbital of a pair, and the sine the second."""
    orbitals = np.zeros((len(signs), len(signs)), dtype=complex)
    for p, (partner, sign) in enumerate(zip(partners, signs, strict=True)):
        if partner == p:
            orbitals[p, p] = 1 if sign > 0 else 1j
        elif p < partner:
            pair = np.ix_([p, partner], [p, partner])
            orbitals[pair] = np.array([[1, -1j], [sign, sign * 1j]]) / np.sqrt(2)
    return orbitals


def _transformed(integrals: _Integrals, orbitals: Complexes, storage: Storage) -> Reals | None:
    """(ab|cd) = sum of U*[i,a] U[j,b] U*[k,c] U[l,d] (ij|kl), or None unless it is 8-fold."""
    norb = len(orbitals)
    adjoint, transpose = sparse.csr_array(orbitals.conj().T), sparse.csr_array(orbitals.T)
    members = [np.flatnonzero(column).tolist() for column in orbitals.T]
    table = Table(pair_count(pair_count(norb)), storage)
    lower = np.tril_indices(norb)
    for ab, (a, b) in enumerate(zip(*lower, strict=True)):
        half = sum(
            orbitals[i, a].conjugate() * orbitals[j, b] * integrals.row(i, j)
            for i in members[a]
            for j in members[b]
        )
        whole = transpose @ (adjoint @ half).T
        real = (whole.real + whole.real.T) / 2
        if np.abs(whole - real).max() > _MISMATCH * max(1.0, np.abs(real).max()):
            return None
        values = real[lower][: ab + 1]
        places = np.flatnonzero(np.abs(values) > _CANCELLED)
        table.put(pair_count(ab) + places, values[places])
    return table.values.view(Unshared)
