"""What a solve starts from, and what it finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._model.problem import Problem
from .._runtime.ranks import detached
from .._runtime.stops import Stop
from .._runtime.types import Electrons, Reals
from .expansion import Expansion
from .ladder import with_projection
from .sparse import SparseVector

_PICKLED = "energies", "errors", "slopes", "rotation", "penalty", "lifts"


@dataclass(frozen=True)
class Solution:
    """Roots as the engines hold them: the columns of `parts`, taken in turn, one part a sector."""

    parts: list[Expansion]
    energies: Reals  # in the order of the columns, with all constants and the spin penalty
    errors: Reals
    slopes: Reals  # of each root's error against its second-order energy
    stop: Stop = Stop.CONVERGED
    # The estimated gap above the last root. While H has changed by less than this in all, no other
    # state can have come below it, and the sectors need not be tried again.
    gap: float = 0.0
    unchanged: bool = False  # whether it is the start itself
    anchored: bool = False  # whether it is the start's anchor, with its response to a change
    rotation: Reals | None = None  # the orbitals of `parts`, as columns over the caller's
    penalty: float | None = None  # the factor of S^2 in the engine's operator, if it had one
    lifts: Reals | float = 0.0  # what that adds to each of the energies
    trends: Sequence[Reals | None] = ()  # for each column, as in a Forecast
    # While the choice of state is open: the vectors of all other roots, in all sectors.
    rivals: list[Expansion] = field(default_factory=list)

    @property
    def plain_energies(self) -> Reals:
        """<H> of each column."""
        return self.energies - self.lifts

    @property
    def order(self) -> list[int]:
        """The columns by ascending energy."""
        return list(np.argsort(self.energies, kind="stable").tolist())

    def vectors(self, nelec: Electrons, threads: int = 1) -> list[SparseVector]:
        """By ascending energy, and of one length, which PySCF needs to write them to HDF5."""
        length = max(part.unfolded_size(threads) for part in self.parts)
        vectors = [
            with_projection(
                part.unfolded(column, length, threads), part.norb, part.nelec, nelec, part.group
            )
            for part in self.parts
            for column in range(part.columns)
        ]
        return [vectors[column] for column in self.order]

    def without_products(self) -> "Solution":
        parts = [replace(part, products=None) for part in self.parts]
        return replace(self, parts=parts, rivals=[])


@dataclass(frozen=True)
class Anchor:
    """Vectors that were solved for, with their problem, which has their electrons."""

    problem: Problem
    vectors: Sequence[SparseVector]


@dataclass(frozen=True)
class Start:
    """What is known before a solve."""

    vectors: Sequence[SparseVector] = ()
    resumed: Solution | None = None  # from a checkpoint of this very problem
    gap: float = 0.0  # positive if the vectors are known to be of the right states: see Solution
    slope: float = 1.0
    # The vectors' exact energies with all constants, if they are known without applying H.
    energies: Reals | None = None
    rotation: Reals | None = None  # the orbitals of the vectors, as columns over the caller's
    penalty: float | None = None  # the spin penalty that the vectors were solved with
    in_casscf: bool = False  # whether they are from the last of many solves that CASSCF makes
    anchor: Anchor | None = None  # from where a small change of the integrals is to be taken up
    turned: bool = False  # whether the vectors are those of a checkpoint, in other orbitals

    @property
    def is_resumed(self) -> bool:
        return self.resumed is not None or self.turned


def solution_to_plain(solution: Solution) -> dict[str, Any]:
    """For pickles, which must name no private class."""
    return {
        "parts": [
            {**vars(part), "group": (part.group.rank, part.group.size)} for part in solution.parts
        ],
        **{name: getattr(solution, name) for name in _PICKLED},
    }


def solution_from_plain(plain: dict[str, Any]) -> Solution:
    parts = [Expansion(**part | {"group": detached(*part["group"])}) for part in plain["parts"]]
    return Solution(**{**plain, "parts": parts})
