"""Total spin and axial angular momentum of sparse vectors."""

import numpy as np

from .. import _core
from .._ranks import ALONE, Group
from .._types import Electrons, Reals
from .expansion import Expansion, merge
from .sparse import SparseVector, make_sparse, words_of


def spin_square_matrix(vectors: Expansion, threads: int) -> Reals:
    """S^2 between the columns."""
    sz = (vectors.nelec[0] - vectors.nelec[1]) / 2
    exchange = _core.spin_exchange_matrix(
        vectors.norb, vectors.determinants, vectors.values, vectors.parity, threads
    )
    return vectors.group.sum(exchange) + sz * (sz + 1) * vectors.gram()


def axial_square_matrix(vectors: Expansion, generator: Reals) -> Reals:
    """Lz^2 between the columns, given the orbital matrix of i Lz."""
    vectors = vectors.gathered()  # unlike spin operators, Lz leads from one rank to another
    norb, nelec = vectors.norb, vectors.nelec
    images = []
    for column in range(vectors.columns):
        records = words_of(vectors.unfolded(column))
        for beta in (False, True):
            determinants, values = _core.apply_one_body(norb, records, generator, beta, beta)
            images.append(make_sparse(determinants, values[:, 0], norb, nelec))
    both_spins = np.repeat(np.eye(vectors.columns), 2, axis=0)
    return merge(images, norb, nelec, ALONE).combined(both_spins).gram()


def with_projection(
    vector: SparseVector, norb: int, nelec: Electrons, wanted: Electrons, group: Group
) -> SparseVector:
    """The vector moved to another Ms by the ladder operators, normalised unless it vanishes."""
    while nelec != wanted:
        lowering = nelec[0] > wanted[0]
        determinants, values = _core.apply_one_body(
            norb, words_of(vector), np.eye(norb), lowering, not lowering
        )
        nelec = (nelec[0] - 1, nelec[1] + 1) if lowering else (nelec[0] + 1, nelec[1] - 1)
        norm = np.sqrt(group.sum(np.sum(values**2)))
        vector = make_sparse(
            determinants, values[:, 0] * (1 / norm if norm > 1e-6 else 0), norb, nelec
        )
    return vector
