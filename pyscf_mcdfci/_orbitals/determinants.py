"""The one determinant that a trial grows from. Occupations have the shape (..., 2, norb)."""

import numpy as np

from .._runtime.types import Electrons, Flags, Integers, Reals, Words
from .algebra import eigenpairs
from .integrals import RotatingIntegrals

_LEAST_GAIN = 1e-12  # of a swap of spins, as a share of the largest coupling


def occupations(determinants: Words, norb: int) -> Flags:
    as_bytes = np.ascontiguousarray(determinants).view(np.uint8)
    return np.unpackbits(as_bytes, axis=2, count=norb, bitorder="little").view(bool)


def as_determinants(occupied: Flags) -> Words:
    bits = np.pad(occupied, [(0, 0), (0, 0), (0, -occupied.shape[2] % 64)])
    return np.packbits(bits, axis=2, bitorder="little").view(np.uint64)


def with_electrons(electrons: Integers, nelec: Electrons) -> Flags | None:
    """A determinant with 0, 1 or 2 `electrons` in each orbital, if there is one."""
    filled, lone = electrons == 2, electrons == 1
    if electrons.sum() != sum(nelec) or np.count_nonzero(filled) > min(nelec):
        return None
    alpha = np.cumsum(lone) <= nelec[0] - np.count_nonzero(filled)
    return np.asarray(filled | (lone & np.array([alpha, ~alpha])))


def diagonal_energies(occupied: Flags, integrals: RotatingIntegrals) -> Reals:
    """n . h + (n J n - sum_s n_s K n_s) / 2."""
    spins = occupied.astype(float)
    both = spins.sum(axis=1)
    two_body = np.einsum("np,pq,nq->n", both, integrals.coulomb(), both)
    two_body -= np.einsum("nsp,pq,nsq->n", spins, integrals.exchange(), spins)
    return np.asarray(np.einsum("np,p->n", both, integrals.h1e.diagonal()) + two_body / 2)


def recoupled(occupied: Flags, integrals: RotatingIntegrals) -> Flags:
    """With the spins of its open shells arranged for the least Ising energy, -s J s.

    Moves of one electron do not find that: each passes through a doubly occupied orbital.
    """
    shells = np.flatnonzero(occupied[0] != occupied[1])
    given = np.where(occupied[0, shells], 1.0, -1.0)
    if abs(given.sum()) == len(shells):
        return occupied
    couplings = _couplings(occupied, integrals)[np.ix_(shells, shells)]
    centred = couplings - couplings.mean(axis=0) - couplings.mean(axis=1)[:, None]
    mode = eigenpairs(centred + couplings.mean(), 0 * shells)[1][:, -1]
    starts = [given, *(np.sort(given)[np.argsort(np.argsort(s * mode))] for s in (1, -1))]
    found = [_swapped_downhill(start, couplings) for start in starts]
    spins = max(found, key=lambda s: np.einsum("p,pq,q", s, couplings, s))
    result = occupied.copy()
    result[:, shells] = spins > 0, spins < 0
    return result


def _couplings(occupied: Flags, integrals: RotatingIntegrals) -> Reals:
    """Direct less kinetic exchange: J = K - (sqrt(U^2 + 16 F^2) - U) / 4, or K - 2 F^2 / U.

    F is the spin-averaged Fock matrix, and U the cost of moving an electron from p to q.
    """
    table, pair = integrals.table, integrals.pair
    fock = integrals.h1e.copy()
    for r, count in enumerate(occupied.sum(axis=0).tolist()):
        fock += count * (table[pair[r, r]][pair] - table[np.ix_(pair[r], pair[r])] / 2)
    coulomb = integrals.coulomb()
    repulsion = (coulomb.diagonal()[:, None] + coulomb.diagonal()) / 2 - coulomb
    couplings = integrals.exchange() - (np.sqrt(repulsion**2 + 16 * fock**2) - repulsion) / 4
    np.fill_diagonal(couplings, 0)
    return np.asarray(couplings + couplings.T) / 2


def _swapped_downhill(spins: Reals, couplings: Reals) -> Reals:
    spins = spins.copy()
    while True:
        bonds = spins * np.einsum("pq,q->p", couplings, spins)
        gains = -(bonds[:, None] + bonds + 2 * couplings) * (spins[:, None] != spins)
        if gains.max() <= _LEAST_GAIN * np.abs(couplings).max():
            return spins
        spins[list(np.unravel_index(gains.argmax(), gains.shape))] *= -1
