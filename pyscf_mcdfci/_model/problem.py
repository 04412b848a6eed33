"""Integrals and electron counts, checked and brought to one form."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import ao2mo

from .._runtime.checks import is_integer
from .._runtime.types import Electrons, Reals
from .drift import spread_bound
from .integrals import chunks, packed, real_array, symmetric_matrix

MAX_ORBITALS = 256


@dataclass(frozen=True)
class Problem:
    """`h1e` is (h,) or (a, b). `eri` is (eri,) or (aa, ab, bb): ab 4-fold, the rest 8-fold."""

    norb: int
    nelec: Electrons
    h1e: tuple[Reals, ...]
    eri: tuple[Reals, ...]
    ecore: float = 0.0

    @property
    def restricted(self) -> bool:
        return len(self.h1e) == 1

    @property
    def paired(self) -> bool:
        """Whether exchanging the alpha and beta strings is a symmetry."""
        return self.restricted and self.nelec[0] == self.nelec[1]

    def with_electrons(self, nelec: Electrons) -> "Problem":
        return replace(self, nelec=nelec)

    def rotated(self, u: Reals) -> "Problem":
        """The restricted problem in the orbitals that are the columns of `u`."""
        eri = ao2mo.restore(8, ao2mo.incore.full(self.eri[0], u), self.norb)
        return replace(self, h1e=(u.T @ self.h1e[0] @ u,), eri=(eri,))

    def electronic_energy(self, dm1: Reals, dm2: Reals) -> float:
        """The energy of a restricted problem from spin-traced density matrices."""
        eri = ao2mo.restore(1, self.eri[0], self.norb)
        return float(np.einsum("pq,pq", self.h1e[0], dm1) + np.einsum("pqrs,pqrs", eri, dm2) / 2)

    def drift_from(self, other: "Problem") -> float:
        """An upper bound on how far any gap between two states of `nelec` can have moved."""
        if (self.norb, self.restricted) != (other.norb, other.restricted):
            return math.inf
        h1e = [self.h1e[spin] - other.h1e[spin] for spin in (0, -1)]
        return spread_bound(self.nelec, h1e, list(zip(self.eri, other.eri, strict=True)))

    def fingerprint(self) -> Reals:
        """Projections of the integrals, which differ about as much as two sets of them do."""
        sums = np.zeros(2)
        position = 0
        for block in (*self.h1e, *self.eri):
            for chunk in chunks(block):
                places = np.flatnonzero(chunk)
                phases = (places + position) ** 1.5
                sums += [np.sum(chunk[places] * wave(phases)) for wave in (np.cos, np.sin)]
                position += chunk.size
        return sums


def space_shape(norb: int, nelec: Electrons) -> tuple[int, int]:
    return math.comb(norb, nelec[0]), math.comb(norb, nelec[1])


def check_orbitals(norb: Any) -> int:
    if not (type(norb) is int or is_integer(norb)) or not 1 <= norb <= MAX_ORBITALS:
        raise ValueError(f"norb={norb!r}: give a whole number of orbitals from 1 to {MAX_ORBITALS}")
    return int(norb)


def check_electrons(nelec: Any, spin: Any, norb: int) -> Electrons:
    """As in PySCF, `spin` (N alpha - N beta) overrides the split unless it is None."""
    if spin is None and type(nelec) is tuple and len(nelec) == 2:  # the usual call, kept quick
        alpha, beta = nelec
        if type(alpha) is type(beta) is int and 0 <= alpha <= norb and 0 <= beta <= norb:
            return alpha, beta
    counts = list(nelec) if np.ndim(nelec) == 1 else [nelec]
    if len(counts) not in (1, 2) or not all(is_integer(count) and count >= 0 for count in counts):
        raise ValueError(f"nelec={nelec!r}: give a count of electrons, or a pair (alpha, beta)")
    total = int(sum(counts))
    if spin is None:
        spin = int(counts[0]) - int(counts[1]) if len(counts) == 2 else total % 2
    if not is_integer(spin) or (total - spin) % 2 or abs(spin) > total:
        raise ValueError(
            f"spin={spin!r} is impossible with {total} electrons: spin is N(alpha) - N(beta), "
            "so it has their parity and is at most their number"
        )
    alpha, beta = (total + int(spin)) // 2, (total - int(spin)) // 2
    if max(alpha, beta) > norb:
        raise ValueError(
            f"nelec={nelec!r} puts {max(alpha, beta)} electrons of one spin in {norb} orbitals: "
            "use more orbitals or fewer electrons"
        )
    return alpha, beta


def make_problem(
    h1e: Any, eri: Any, norb: Any, nelec: Any, ecore: Any = 0.0, spin: Any = None
) -> Problem:
    """Checks what `kernel` was given. The problem shares no memory that the caller can change."""
    norb = check_orbitals(norb)
    electrons = check_electrons(nelec, spin, norb)
    constant = real_array(ecore, "ecore")
    if constant.size != 1:
        raise ValueError(f"ecore has the shape {constant.shape}: give one number")
    one = real_array(h1e, "h1e")
    if one.shape == (norb, norb):
        eri = (packed(eri, norb, "eri"),)
        h1e = (symmetric_matrix(one),)
    elif one.shape == (2, norb, norb):
        if not hasattr(eri, "__len__") or len(eri) != 3:
            raise ValueError("h1e is (alpha, beta), so eri must be the three blocks (aa, ab, bb)")
        eri = (
            packed(eri[0], norb, "eri[aa]"),
            packed(eri[1], norb, "eri[ab]", same_spin=False),
            packed(eri[2], norb, "eri[bb]"),
        )
        h1e = tuple(map(symmetric_matrix, one))
    else:
        raise ValueError(
            f"h1e has the shape {one.shape}: with norb={norb} it must be ({norb}, {norb}), "
            "or a pair of those for unrestricted integrals"
        )
    return Problem(norb, electrons, h1e, eri, float(constant.item()))
