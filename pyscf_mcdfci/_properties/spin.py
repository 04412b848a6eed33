"""Total spin and axial angular momentum of sparse vectors."""

import numpy as np

from .. import _core
from .._runtime.ranks import ALONE
from .._runtime.types import Reals
from .._vectors.expansion import Expansion, merge
from .._vectors.sparse import make_sparse, words_of


def spin_square_matrix(vectors: Expansion, threads: int) -> Reals:
    """S^2 between the columns."""
    sz = (vectors.nelec[0] - vectors.nelec[1]) / 2
    exchange = _core.spin_exchange_matrix(
        vectors.norb, vectors.determinants, vectors.values, parity=vectors.parity, threads=threads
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
            determinants, values = _core.apply_one_body(
                norb, records, generator, to_beta=beta, from_beta=beta
            )
            images.append(make_sparse(determinants, values[:, 0], norb, nelec))
    both_spins = np.repeat(np.eye(vectors.columns), 2, axis=0)
    return merge(images, norb, nelec, ALONE).combined(both_spins).gram()
