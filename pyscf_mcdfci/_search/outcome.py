"""What a calculation leaves behind."""

from dataclasses import dataclass, replace

import numpy as np

from .._model.problem import Problem
from .._types import Electrons, Reals
from .._vectors.expansion import Expansion
from .._vectors.operators import with_projection
from .._vectors.sparse import SparseVector
from .progress import Record


@dataclass(frozen=True)
class Solution:
    """Roots as the engines hold them: the columns of `parts`, taken in turn, one part a sector."""

    parts: list[Expansion]
    energies: Reals  # in the order of the columns, with all constants
    errors: Reals
    slopes: Reals  # of each root's error against its sum of gains

    @property
    def order(self) -> list[int]:
        """The columns by ascending energy."""
        return list(np.argsort(self.energies, kind="stable").tolist())

    def vectors(self, nelec: Electrons) -> list[SparseVector]:
        """By ascending energy, and of one length, which PySCF needs to write them to HDF5."""
        length = max(part.unfolded_size() for part in self.parts)
        vectors = [
            with_projection(part.unfolded(column, length), part.norb, part.nelec, nelec, part.group)
            for part in self.parts
            for column in range(part.columns)
        ]
        return [vectors[column] for column in self.order]

    def without_products(self) -> "Solution":
        return replace(self, parts=[replace(part, products=None) for part in self.parts])


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    solution: Solution
    stop_reason: str
    history: list[Record]
    # The estimated gap above the last root. While the integrals have moved less than this in all,
    # no other state can have come below it, and the sectors need not be tried again.
    margin: float
    # What ended the run by raising. The caller raises it again once it has stored the result.
    interruption: BaseException | None = None
    unchanged: bool = False  # whether the solution is the start itself
