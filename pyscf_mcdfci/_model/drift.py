"""A bound on how far a change of the integrals can move any gap between two states.

By Weyl's inequality no gap moves by more than the spread of the spectrum of dH, which is at most
the sum of the spreads of its parts. Each part is tr(W D) for a density matrix D whose trace is
known and whose eigenvalues are bounded: by 1 for single electrons, and by k (m - k + 1) / m for
k pairs in m pairs of spin orbitals (Yang, Rev. Mod. Phys. 34, 694).
"""

import math

import numpy as np
from pyscf import ao2mo

from .._runtime.types import Electrons, Reals
from .integrals import chunks

# The pair operator has norb^2 rows. Beyond this its norm stands in for its eigenvalues.
_DIAGONALISED_ORBITALS = 24
# The bound is rounded up to these bits, since LAPACK's last ones vary with its threads.
_KEPT_BITS = 12


def spread_bound(nelec: Electrons, h1e: list[Reals], eri: list[tuple[Reals, Reals]]) -> float:
    """`h1e` is the change for (a, b). `eri` is (new, old), once or for each of aa, ab and bb."""
    norb = len(h1e[0])
    fields = [matrix.copy() for matrix in h1e]
    changes = [_PairChange(*block, norb) for block in eri] * (3 // len(eri))
    bound = 0.0
    for change, spins in zip(changes, ((0,), (0, 1), (1,)), strict=True):
        counts = [nelec[spin] for spin in spins]
        pairs, most = _pair_limits(counts, norb)
        if not pairs or not change.norm:
            continue
        if norb > _DIAGONALISED_ORBITALS:
            # |tr W (D - D')| <= |W| |D - D'|, and |D - D'|^2 <= tr D^2 + tr D'^2.
            bound += change.norm * math.sqrt(2 * most * pairs)
            continue
        levels, own_fields = change.split(same_spin=len(spins) == 1)
        partners = counts[::-1] if len(spins) == 2 else [counts[0] - 1]
        for spin, count, field in zip(spins, partners, own_fields, strict=True):
            fields[spin] += count * field
        # What is left acts on holes as on electrons, so the fewer of them count.
        bound += _spread(levels, *_pair_limits([min(n, norb - n) for n in counts], norb))
    for levels, count in zip(np.linalg.eigvalsh(np.array(fields)), nelec, strict=True):
        bound += _spread(levels, count, 1.0)
    mantissa, exponent = math.frexp(bound)
    return math.ldexp(math.ceil(mantissa * 2**_KEPT_BITS), exponent - _KEPT_BITS)


def _pair_limits(counts: list[int], norb: int) -> tuple[int, float]:
    """The trace of D and a bound on its eigenvalues, within one spin or between two."""
    if len(counts) == 1:
        trace, pairs, places = math.comb(counts[0], 2), counts[0] // 2, max(norb // 2, 1)
    else:
        trace, pairs, places = math.prod(counts), min(counts), norb
    pairs = min(pairs, (places + 1) // 2)  # where the bound peaks
    return trace, pairs * (places - pairs + 1) / places


def _spread(levels: Reals, trace: int, most: float) -> float:
    """The range of tr(W D), from the ascending eigenvalues of W."""
    weights = (trace - most * np.arange(len(levels))).clip(0, most)
    return float((weights * (levels[::-1] - levels)).sum())


class _PairChange:
    """W[pr,qs] = the change of (pq|rs)."""

    def __init__(self, new: Reals, old: Reals, norb: int) -> None:
        differences = (a - b for a, b in zip(chunks(new), chunks(old), strict=True))
        # A packed element stands for up to 8 elements, or 4 between two spins.
        self.norm = math.sqrt(8 / new.ndim * sum(np.einsum("p,p", x, x) for x in differences))
        self._new, self._old, self._norb = new, old, norb
        self._splits: dict[bool, tuple[Reals, list[Reals]]] = {}

    def split(self, same_spin: bool) -> tuple[Reals, list[Reals]]:
        """The eigenvalues of W - f x 1 - 1 x g, and [f, g], or [f] where g = f for one spin.

        The fields are such that the partial traces of what is left are multiples of 1.
        """
        if same_spin not in self._splits:
            self._splits[same_spin] = self._split(same_spin)
        return self._splits[same_spin]

    def _split(self, same_spin: bool) -> tuple[Reals, list[Reals]]:
        norb = self._norb
        eri = ao2mo.restore(1, self._new - self._old, norb)
        if same_spin:
            fields = [(np.einsum("pqrr", eri) - np.einsum("prrq", eri)) / max(norb - 2, 1)]
        else:
            fields = [np.einsum("pqrr", eri) / norb, np.einsum("rrpq", eri) / norb]
        np.einsum("pqrr->rpq", eri)[...] -= fields[0]
        np.einsum("rrpq->rpq", eri)[...] -= fields[-1]
        matrix = eri.transpose(0, 2, 1, 3)
        if same_spin:
            p, r = np.nonzero(np.tri(norb, k=-1))
            rows = matrix[p, r]
            matrix = rows[:, p, r] - rows[:, r, p]
        else:
            matrix = matrix.reshape(norb**2, norb**2)
        return np.asarray(np.linalg.eigvalsh(matrix), dtype=float), fields
