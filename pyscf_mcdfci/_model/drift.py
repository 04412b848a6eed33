"""A bound on how far a change of the integrals can move any gap between two states.

By Weyl's inequality no gap moves by more than the spread of the spectrum of dH, which is at most
the sum of the spreads of its parts. Each part is tr(W D) for a density matrix D whose trace is
known and whose eigenvalues are at most 1 for single electrons, and at most N / 2 for the pairs
among N electrons (Yang, Rev. Mod. Phys. 34, 694).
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
    for change, (left, right) in zip(changes, ((0, 0), (0, 1), (1, 1)), strict=True):
        same_spin = left == right
        pairs = math.comb(nelec[left], 2) if same_spin else nelec[0] * nelec[1]
        if not pairs or not change.norm:
            continue
        most = min(pairs, (nelec[left] if same_spin else sum(nelec)) / 2)
        if norb > _DIAGONALISED_ORBITALS:
            # |tr W (D - D')| <= |W| |D - D'|, and |D - D'|^2 <= tr D^2 + tr D'^2.
            bound += change.norm * math.sqrt(2 * most * pairs)
            continue
        bound += _spread(change.levels(same_spin), pairs, most)
        if same_spin:
            fields[left] += (nelec[left] - 1) * change.fields[0]
        else:
            fields[0] += nelec[1] * change.fields[0]
            fields[1] += nelec[0] * change.fields[1]
    for levels, count in zip(np.linalg.eigvalsh(np.array(fields)), nelec, strict=True):
        bound += _spread(levels, count, 1.0)
    mantissa, exponent = math.frexp(bound)
    return math.ldexp(math.ceil(mantissa * 2**_KEPT_BITS), exponent - _KEPT_BITS)


def _spread(levels: Reals, trace: int, most: float) -> float:
    """The range of tr(W D), from the ascending eigenvalues of W."""
    weights = (trace - most * np.arange(len(levels))).clip(0, most)
    return float((weights * (levels[::-1] - levels)).sum())


class _PairChange:
    """W[pr,qs] = the change of (pq|rs), less the part f x 1 + 1 x g that acts as a field."""

    def __init__(self, new: Reals, old: Reals, norb: int) -> None:
        differences = (a - b for a, b in zip(chunks(new), chunks(old), strict=True))
        # A packed element stands for up to 8 elements, or 4 between two spins.
        self.norm = math.sqrt(8 / new.ndim * sum(np.einsum("p,p", x, x) for x in differences))
        self._levels: dict[bool, Reals] = {}
        if not self.norm or norb > _DIAGONALISED_ORBITALS:
            return
        eri = ao2mo.restore(1, new - old, norb)
        self.fields = np.einsum("pqrr", eri) / norb, np.einsum("rrpq", eri) / norb
        np.einsum("pqrr->rpq", eri)[...] -= self.fields[0]
        np.einsum("rrpq->rpq", eri)[...] -= self.fields[1]
        self._matrix: Reals = eri.transpose(0, 2, 1, 3)

    def levels(self, same_spin: bool) -> Reals:
        if same_spin not in self._levels:
            norb = len(self._matrix)
            if same_spin:
                p, r = np.nonzero(np.tri(norb, k=-1))
                rows = self._matrix[p, r]
                matrix = rows[:, p, r] - rows[:, r, p]
            else:
                matrix = self._matrix.reshape(norb**2, norb**2)
            self._levels[same_spin] = np.asarray(np.linalg.eigvalsh(matrix), dtype=float)
        return self._levels[same_spin]
