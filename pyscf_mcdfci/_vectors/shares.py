"""Vectors that are spread over ranks: each rank has the records of the determinants that it owns.

Inside the package a share is a plain SparseVector. One that users get is marked in its dtype, which
survives pickle and HDF5, so that it can never be taken for a whole vector.
"""

from typing import Any

import numpy as np

from .. import _core
from .._runtime.ranks import Group
from .._runtime.types import Electrons, Words
from .sparse import (
    COEFFICIENT,
    SparseVector,
    as_sparse,
    coefficients_of,
    determinants_of,
    is_share,
    make_sparse,
    renamed,
)


def owned(determinants: Words, norb: int, group: Group) -> np.ndarray[Any, np.dtype[np.bool_]]:
    rows = determinants.reshape(len(determinants), 2 * determinants.shape[2])
    return np.asarray(_core.owners(norb, rows, ranks=group.size) == group.rank)


def as_share(vector: SparseVector, group: Group) -> SparseVector:
    """For the user."""
    return vector if group.size == 1 else renamed(vector, _mark(group))


def own_share(ci: Any, norb: int, nelec: Electrons, group: Group) -> SparseVector:
    """From a vector of the user's, which may be this rank's share, or whole in either form."""
    if isinstance(ci, list | tuple) and len(ci) == 1:
        ci = ci[0]
    if is_share(ci) and ci.dtype.names[2] == _mark(group):
        return as_sparse(renamed(ci, COEFFICIENT), norb, nelec)
    whole = as_sparse(ci, norb, nelec)
    if group.size == 1:
        return whole
    kept = owned(determinants_of(whole), norb, group)
    return make_sparse(determinants_of(whole)[kept], coefficients_of(whole)[kept], norb, nelec)


def gathered(share: SparseVector, norb: int, nelec: Electrons, group: Group) -> SparseVector:
    """The whole vector on every rank."""
    return leading_part(share, norb, nelec, group, most=len(share))


def leading_part(
    share: SparseVector, norb: int, nelec: Electrons, group: Group, most: int
) -> SparseVector:
    """On every rank, a part of the vector that includes its `most` largest determinants."""
    if group.size == 1:
        return share
    sizes = np.abs(coefficients_of(share))
    present = np.flatnonzero(sizes)
    if len(present) > most:
        present = np.argpartition(-sizes, most)[:most]
    determinants = group.gather(determinants_of(share)[present])
    values = group.gather(coefficients_of(share)[present])
    order = np.argsort(-np.abs(values), kind="stable")
    return make_sparse(determinants[order], values[order], norb, nelec)


def _mark(group: Group) -> str:
    return f"share_{group.rank}_of_{group.size}"
