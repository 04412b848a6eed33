"""What a checkpoint holds."""

from dataclasses import dataclass

import numpy as np

from .._search.monitor import per_root
from .._search.outcome import Solution
from .._types import Electrons, Reals
from .._vectors.shares import as_share
from .._vectors.sparse import SparseVector

# Integrals that differ by less leave the stored H c exact to about as much.
_SAME_INTEGRALS = 2e-11


@dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    """What `load` returns. Pass it as `ci0`, or read the saved result from it."""

    norb: int
    nelec: Electrons
    _solution: Solution
    _fingerprint: Reals

    @property
    def e_tot(self) -> float | Reals:
        return per_root(self._solution.energies[self._solution.order])

    @property
    def error_estimate(self) -> float | Reals:
        return per_root(self._solution.errors[self._solution.order])

    @property
    def ci(self) -> SparseVector | list[SparseVector]:
        group = self._solution.parts[0].group
        with group.together():
            vectors = [as_share(vector, group) for vector in self._solution.vectors(self.nelec)]
        return vectors[0] if len(vectors) == 1 else vectors

    def __repr__(self) -> str:
        return f"Checkpoint(norb={self.norb}, nelec={self.nelec}, e_tot={self.e_tot})"


def saved_solution(checkpoint: Checkpoint) -> Solution:
    return checkpoint._solution


def has_fingerprint(checkpoint: Checkpoint, fingerprint: Reals) -> bool:
    return bool(np.abs(checkpoint._fingerprint - fingerprint).max() <= _SAME_INTEGRALS)
