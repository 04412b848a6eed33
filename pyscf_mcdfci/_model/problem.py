"""Integrals and electron counts, checked and brought to one form."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import ao2mo

from .._runtime.checks import is_integer
from .._runtime.types import Electrons, Reals

MAX_ORBITALS = 256
# Relative to the largest integral. Transformations in diffuse bases leave this much asymmetry.
_ASYMMETRY = 1e-7
_CHUNK = 1 << 18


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
        """A generous estimate of how far the gaps between low states can have moved."""
        one = max(np.abs(a - b).max() for a, b in zip(self.h1e, other.h1e, strict=True))
        two = max(np.abs(a - b).max() for a, b in zip(self.eri, other.eri, strict=True))
        return float(4 * one + 2 * sum(self.nelec) * two)

    def fingerprint(self) -> Reals:
        """Projections of the integrals, which differ about as much as two sets of them do."""
        sums = np.zeros(2)
        position = 0
        for block in (*self.h1e, *self.eri):
            for chunk in _chunks(block):
                places = np.flatnonzero(chunk)
                phases = (places + position) ** 1.5
                sums += [np.sum(chunk[places] * wave(phases)) for wave in (np.cos, np.sin)]
                position += chunk.size
        return sums


def space_shape(norb: int, nelec: Electrons) -> tuple[int, int]:
    return math.comb(norb, nelec[0]), math.comb(norb, nelec[1])


def check_orbitals(norb: Any) -> int:
    if not is_integer(norb) or not 1 <= norb <= MAX_ORBITALS:
        raise ValueError(f"norb={norb!r}: give a whole number of orbitals from 1 to {MAX_ORBITALS}")
    return int(norb)


def check_electrons(nelec: Any, spin: Any, norb: int) -> Electrons:
    """As in PySCF, `spin` (N alpha - N beta) overrides the split unless it is None."""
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
    constant = _real_array(ecore, "ecore")
    if constant.size != 1:
        raise ValueError(f"ecore has the shape {constant.shape}: give one number")
    one = _real_array(h1e, "h1e")
    if one.shape == (norb, norb):
        h1e, eri = [one], (_same_spin_block(eri, norb, "eri"),)
    elif one.shape == (2, norb, norb):
        if not hasattr(eri, "__len__") or len(eri) != 3:
            raise ValueError("h1e is (alpha, beta), so eri must be the three blocks (aa, ab, bb)")
        h1e = list(one)
        eri = (
            _same_spin_block(eri[0], norb, "eri[aa]"),
            np.array(_pair_matrix(_real_array(eri[1], "eri[ab]"), norb, "eri[ab]")),
            _same_spin_block(eri[2], norb, "eri[bb]"),
        )
    else:
        raise ValueError(
            f"h1e has the shape {one.shape}: with norb={norb} it must be ({norb}, {norb}), "
            "or a pair of those for unrestricted integrals"
        )
    for matrix in h1e:
        _check_equal(matrix, matrix.T, "h1e", "h[p,q] = h[q,p]")
    symmetric = tuple((matrix + matrix.T) / 2 for matrix in h1e)
    return Problem(norb, electrons, symmetric, eri, float(constant.item()))


def _chunks(array: Reals) -> Iterator[Reals]:
    flat = array.reshape(-1)
    return (flat[start : start + _CHUNK] for start in range(0, flat.size, _CHUNK))


def _real_array(value: Any, name: str) -> Reals:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a regular array: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, and only real integrals are supported: use real orbitals, "
            f"or pass {name}.real if the imaginary part is zero"
        )
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"{name} has the type {type(value).__name__}: give an array of real numbers"
        )
    real = np.asarray(array, dtype=np.float64, order="C")
    # The core keeps squares of integrals in single precision.
    if real.size and not max(real.max(), -real.min()) < 1e15:
        bad = next(x for chunk in _chunks(real) for x in chunk[~(np.abs(chunk) < 1e15)])
        raise ValueError(f"{name} contains {bad}: all values must be finite, and below 1e15")
    return real


def _check_equal(array: Reals, image: Reals, name: str, rule: str) -> None:
    allowed = _ASYMMETRY * max(1.0, array.max(), -array.min())
    rows = max(1, _CHUNK * len(array) // array.size)
    for start in range(0, len(array), rows):
        worst = np.abs(array[start : start + rows] - image[start : start + rows]).max()
        if worst > allowed:
            raise ValueError(
                f"{name} is not symmetric: {rule} fails by {worst:.1e}. Give the integrals over "
                "real orbitals, in chemists' order"
            )


def _pair_matrix(eri: Reals, norb: int, name: str) -> Reals:
    npair = norb * (norb + 1) // 2
    if eri.size == npair**2:
        return eri.reshape(npair, npair)
    if eri.size == npair * (npair + 1) // 2:
        return np.asarray(ao2mo.restore(4, eri.reshape(-1), norb))
    if eri.size != norb**4:
        raise ValueError(
            f"{name} has the shape {eri.shape}: with norb={norb} it must be {(norb,) * 4}, "
            f"{(npair, npair)} or ({npair * (npair + 1) // 2},)"
        )
    full = eri.reshape((norb,) * 4)
    _check_equal(full, full.transpose(1, 0, 2, 3), name, "(pq|rs) = (qp|rs)")
    _check_equal(full, full.transpose(0, 1, 3, 2), name, "(pq|rs) = (pq|sr)")
    return np.asarray(ao2mo.restore(4, full, norb)).reshape(npair, npair)


def _same_spin_block(value: Any, norb: int, name: str) -> Reals:
    eri = _real_array(value, name)
    npair = norb * (norb + 1) // 2
    if eri.size == npair * (npair + 1) // 2:
        copy = np.zeros(eri.size)
        for source, target in zip(_chunks(eri), _chunks(copy), strict=True):
            # Pages of zeros stay untouched, so a large lattice model takes little memory.
            np.copyto(target, source, where=source != 0)
        return copy
    pairs = _pair_matrix(eri, norb, name)
    _check_equal(pairs, pairs.T, name, "(pq|rs) = (rs|pq)")
    return np.asarray(ao2mo.restore(8, pairs, norb))
