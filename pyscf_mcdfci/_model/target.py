"""Which states are wanted: their number, irrep, axial momentum and total spin."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._runtime.ranks import Group
from .._runtime.types import Electrons, Integers, Reals
from .problem import Problem
from .scale import energy_scale
from .symmetry import Sector

# The first spin penalty, as a share of a typical repulsion. It lifts the next spin clear of a
# cluster's exchange ladder; one of the order of the repulsion would distort the seeds and the
# estimates. It is raised where other spins still lie lower.
_FIRST_PENALTY = 0.03
_LEAST_LIFT = 1e-6  # so that a penalty of zero can grow
_SS_SLACK = 0.1  # PySCF's, within which `ss` names a spin
# Elements of a rotation between irreps that are more than the noise of a mean field.
_MIXING = 1e-5


@dataclass(frozen=True)
class SpinTarget:
    """A total spin, asked for with PySCF's `fix_spin_`.

    The lowest states of spin S are the lowest of H + penalty * (S^2 - S(S + 1)) with Ms = S. So the
    engine works at `nelec`, which has that Ms, and the result is lowered to the Ms asked for.
    """

    nelec: Electrons
    penalty: float
    offset: float  # added to the engine's penalty * (S^2 - Sz(Sz + 1)), whose Sz has a sign
    shift: float = 0.0  # the user's penalty, which counts only if too few states have the spin
    is_last_resort: bool = False  # whether that is so: other spins then follow, raised as in PySCF

    @property
    def spin(self) -> float:
        return abs(self.nelec[0] - self.nelec[1]) / 2

    @property
    def square(self) -> float:
        return self.spin * (self.spin + 1)

    def lifts(self, squares: Reals) -> Reals:
        """What the penalty adds to each root's energy, from the matrix of S^2 between them."""
        return self.penalty * (np.diag(squares) - self.square)

    def as_last_resort(self) -> "SpinTarget":
        return replace(self.with_penalty(self.shift), is_last_resort=True)

    def with_penalty(self, penalty: float) -> "SpinTarget":
        sz = (self.nelec[0] - self.nelec[1]) / 2
        return replace(self, penalty=penalty, offset=penalty * (sz * (sz + 1) - self.square))

    def penalty_to_lift(self, energy: float) -> float:
        """One that raises all other spins by well over `energy`, and at least twice the present."""
        next_square = (
            (self.spin + 1) * (self.spin + 2) if self.spin else 6.0
        )  # spin flip bars S = 1
        return _power_of_two(
            2 * self.penalty + 2 * max(energy, _LEAST_LIFT) / (next_square - self.square)
        )


def make_spin_target(problem: Problem, shift: float, ss: float | None) -> SpinTarget:
    """An `ss` that no state can have gives the lowest spin that one can."""
    if not (math.isfinite(shift) and shift >= 0):
        raise ValueError(f"fix_spin_ got shift={shift!r}: give a positive energy, such as 0.2")
    if ss is not None and not (math.isfinite(ss) and ss >= 0):
        raise ValueError(f"fix_spin_ got ss={ss!r}: give S(S + 1), such as 0, 0.75 or 2")
    norb, nelec = problem.norb, problem.nelec
    lowest = abs(nelec[0] - nelec[1]) / 2
    if ss is not None and ss >= lowest * (lowest + 1) + _SS_SLACK:
        flips = round(math.sqrt(ss + 0.25) - 0.5 - lowest)
        spin, high = lowest + flips, (max(nelec) + flips, min(nelec) - flips)
        if abs(spin * (spin + 1) - ss) <= _SS_SLACK and high[0] <= norb and high[1] >= 0:
            nelec = high
    penalty = _power_of_two(_FIRST_PENALTY * energy_scale(problem))
    return SpinTarget(nelec, 0.0, 0.0, shift).with_penalty(penalty)


def replaces_spin(spin: SpinTarget, ss: float | None) -> bool:
    """Whether `spin` stands in for an `ss` that cannot be."""
    return ss is not None and abs(ss - spin.square) > _SS_SLACK


def _power_of_two(penalty: float) -> float:
    """So that a penalty stays the same while the integrals change a little."""
    return float(2.0 ** round(math.log2(penalty)))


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

    def with_penalty(self, penalty: float | None) -> "Target":
        if self.spin is None or penalty is None:
            return self
        return replace(self, spin=self.spin.with_penalty(penalty))

    def rotated(self, u: Reals) -> "Target":
        """In the orbitals that are the columns of `u`. Labels that it mixes are dropped."""
        if self.orbsym is None:
            return self
        orbsym = self.orbsym[np.abs(u).argmax(axis=0)]
        mixing = np.abs(u[self.orbsym[:, None] % 10 != orbsym % 10]).max(initial=0)
        if mixing <= _MIXING:
            axial = None if self.axial is None else u.T @ self.axial @ u
            return replace(self, orbsym=orbsym, axial=axial)
        if self.irrep is not None:
            raise ValueError(
                f"the rotation mixes orbitals of different irreps by {mixing:.1e}, and a state of "
                f"irrep {self.irrep} is wanted: rotate within irreps, or switch the symmetry off"
            )
        return replace(self, orbsym=None, axial=None)


def in_orbitals(problem: Problem, target: Target, u: Reals, group: Group) -> tuple[Problem, Target]:
    """The same question in the orbitals that are the columns of `u`, which may permute irreps."""
    norb = problem.norb
    if u.shape != (norb, norb) or np.abs(u.T @ u - np.eye(norb)).max() > 1e-6:
        raise ValueError(f"u must be an orthogonal matrix of shape ({norb}, {norb})")
    return group.from_leader(lambda: (problem.rotated(u), target.rotated(u)))
