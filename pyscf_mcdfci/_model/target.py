"""Which states are wanted: their number, irrep, axial momentum and total spin."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._runtime.ranks import Group
from .._runtime.types import Electrons, Integers, Reals
from .problem import Problem
from .symmetry import Sector


@dataclass(frozen=True)
class SpinTarget:
    """A total spin, asked for with PySCF's `fix_spin_`.

    The lowest states of spin S are the lowest of H + penalty * (S^2 - S(S + 1)) with Ms = S. So the
    engine works at `nelec`, which has that Ms, and the result is lowered to the Ms asked for.
    """

    nelec: Electrons
    penalty: float
    offset: float  # added to the engine's penalty * (S^2 - Sz(Sz + 1)), whose Sz has a sign

    @property
    def spin(self) -> float:
        return abs(self.nelec[0] - self.nelec[1]) / 2


def make_spin_target(norb: int, nelec: Electrons, penalty: float, ss: float | None) -> SpinTarget:
    if not (math.isfinite(penalty) and penalty >= 0):
        raise ValueError(f"fix_spin_ got shift={penalty!r}: give a positive energy, such as 0.2")
    sz = (nelec[0] - nelec[1]) / 2
    lowest = abs(sz) * (abs(sz) + 1)
    ss = lowest if ss is None else ss
    if ss < lowest + 0.1:
        return SpinTarget(nelec, penalty, penalty * (sz * (sz + 1) - ss))
    flips = round(math.sqrt(ss + 0.25) - 0.5 - abs(sz))
    spin = abs(sz) + flips
    high = (max(nelec) + flips, min(nelec) - flips)
    if abs(spin * (spin + 1) - ss) > 0.1 or high[0] > norb or high[1] < 0:
        raise ValueError(
            f"fix_spin_ got ss={ss!r}, which no state of {nelec} electrons in {norb} orbitals has: "
            f"ss is S(S + 1), with S = {abs(sz):g}, {abs(sz) + 1:g}, ..."
        )
    return SpinTarget(high, penalty, 0.0)


@dataclass(frozen=True)
class Target:
    nroots: int = 1
    orbsym: Integers | None = None
    irrep: int | None = None  # PySCF's id; None takes the lowest states of any
    axial: Reals | None = None  # i Lz, if the irrep's Lambda is to be enforced
    spin: SpinTarget | None = None

    def admits(self, sector: Sector) -> bool:
        if self.spin is not None and sector.parity < 0:
            return False
        return self.irrep is None or sector.label % 8 == self.irrep % 10

    def works_above(self, nelec: Electrons) -> bool:
        """Whether the engine works at a higher Ms than that of `nelec`."""
        return self.spin is not None and self.spin.nelec != nelec


def in_orbitals(problem: Problem, target: Target, u: Reals, group: Group) -> tuple[Problem, Target]:
    """The same question in the orbitals that are the columns of `u`, which may permute irreps."""
    norb = problem.norb
    if u.shape != (norb, norb) or np.abs(u.T @ u - np.eye(norb)).max() > 1e-6:
        raise ValueError(f"u must be an orthogonal matrix of shape ({norb}, {norb})")
    orbsym = None if target.orbsym is None else target.orbsym[np.abs(u).argmax(axis=0)]
    axial = None if target.axial is None else u.T @ target.axial @ u
    return group.from_leader(
        lambda: (problem.rotated(u), replace(target, orbsym=orbsym, axial=axial))
    )
