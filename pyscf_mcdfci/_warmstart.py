"""What one call of the solver leaves for the next, so that CASSCF's late iterations are cheap.

These are immutable values. PySCF copies solvers shallowly, so they are replaced, never changed.
"""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._model.problem import Problem
from ._model.target import Target
from ._ranks import Group
from ._search.calculation import Start
from ._types import Electrons, Reals
from ._vectors.sparse import SparseVector, is_share

# Smaller vectors are solved again faster than they are remembered.
_LEAST_REMEMBERED = 4000
_MOST_REMEMBERED_BYTES = 64e6


def digest(ci: Any, norb: int, nelec: Electrons) -> tuple[int, ...]:
    data = np.ascontiguousarray(ci).view(np.ndarray).reshape(-1).view(np.uint8).data
    return norb, *nelec, len(data), zlib.crc32(data), zlib.adler32(data)


@dataclass(frozen=True)
class Densities:
    """The spin-traced density matrices of the vector with this digest."""

    key: tuple[int, ...]
    dm1: Reals
    dm2: Reals

    @staticmethod
    def worthwhile(ci: Any, norb: int) -> bool:
        return (
            isinstance(ci, np.ndarray)
            and (ci.size >= _LEAST_REMEMBERED or is_share(ci))
            and 8 * norb**4 <= _MOST_REMEMBERED_BYTES
        )


@dataclass(frozen=True)
class Trail:
    """The last vectors handed out, and what they were the lowest states of."""

    problem: Problem
    target: Target
    vectors: tuple[Any, ...]
    margin: float
    slope: float
    energy: float  # of the first vector, with any spin penalty
    # For _pacing: the loose tolerance in force, and whether a micro iteration made the vectors.
    slack: float | None = None
    in_micro: bool = False

    def irrep_of(self, given: list[Any]) -> int | None:
        """The irrep that the vectors were solved for, if they are these."""
        return self.target.irrep if given and given[0] is self.vectors[0] else None

    def leads_to(self, problem: Problem, target: Target, given: list[Any]) -> bool:
        def kind(problem: Problem, target: Target) -> object:
            return (
                problem.norb,
                problem.nelec,
                problem.restricted,
                target.nroots,
                target.irrep,
                target.spin,
            )

        return (
            kind(problem, target) == kind(self.problem, self.target)
            and len(given) == len(self.vectors)
            and all(a is b for a, b in zip(given, self.vectors, strict=True))
        )


def warm_start(
    problem: Problem,
    target: Target,
    given: list[Any],
    guesses: list[SparseVector],
    trail: Trail | None,
    densities: Densities | None,
    group: Group,
) -> Start:
    if trail is None or not trail.leads_to(problem, target, given):
        return Start(guesses)
    start = Start(
        guesses, margin=trail.margin - problem.drift_from(trail.problem), slope=trail.slope
    )
    lowered = target.spin is not None and target.spin.nelec != problem.nelec
    if len(given) > 1 or lowered or not problem.restricted:
        return start
    if densities is None or not Densities.worthwhile(given[0], problem.norb):
        return start
    if group.any(densities.key != digest(given[0], problem.norb, problem.nelec)):
        return start

    def spin_free_energy(problem: Problem) -> float:
        return problem.ecore + problem.electronic_energy(densities.dm1, densities.dm2)

    penalty = 0.0 if target.spin is None else trail.energy - spin_free_energy(trail.problem)
    return replace(start, energies=np.array([spin_free_energy(problem) + penalty]))


def taken_on_trust(start: Start) -> Start:
    """For `approx_kernel`, which follows the states that it is given."""
    return start if start.margin == -math.inf else replace(start, margin=math.inf)
