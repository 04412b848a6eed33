"""Moves a vector between the members of a spin multiplet."""

import numpy as np

from .. import _core
from .._runtime.ranks import Group
from .._runtime.types import Electrons
from .sparse import SparseVector, make_sparse, words_of


def with_projection(
    vector: SparseVector, norb: int, nelec: Electrons, wanted: Electrons, group: Group
) -> SparseVector:
    """The vector moved to another Ms by the ladder operators, normalised unless it vanishes."""
    while nelec != wanted:
        lowering = nelec[0] > wanted[0]
        determinants, values = _core.apply_one_body(
            norb, words_of(vector), np.eye(norb), to_beta=lowering, from_beta=not lowering
        )
        nelec = (nelec[0] - 1, nelec[1] + 1) if lowering else (nelec[0] + 1, nelec[1] - 1)
        norm = np.sqrt(group.sum(np.sum(values**2)))
        vector = make_sparse(
            determinants, values[:, 0] * (1 / norm if norm > 1e-6 else 0), norb, nelec
        )
    return vector
