"""String-driven density matrices against pyscf.fci, over every kind of symmetry that they use."""

import numpy as np
import pytest
from pyscf import fci

from pyscf_mcdfci import _core
from pyscf_mcdfci._properties.dense import (
    array_density_matrices,
    fills_its_space,
    listed_density_matrices,
)
from pyscf_mcdfci._runtime.ranks import ALONE
from pyscf_mcdfci._vectors.expansion import fold
from pyscf_mcdfci._vectors.sparse import as_sparse


def random_vector(random, labels, nelec, parity):
    norb = len(labels)
    alpha, beta = (
        np.bitwise_xor.reduce(labels[fci.cistring.gen_occslst(range(norb), count)], axis=1)
        for count in nelec
    )
    products = alpha[:, None] ^ beta
    vector = random.normal(size=products.shape) * (products == random.choice(products.ravel()))
    vector *= random.random(products.shape) < random.choice([0.05, 1, 1])
    return vector + parity * vector.T if parity else vector


@pytest.mark.parametrize("seed", range(120))
def test_densities_agree_with_pyscf(seed, monkeypatch):
    sets = _core.dense.instruction_sets()
    monkeypatch.setattr(_core.dense, "instruction_sets", lambda: sets[seed // 2 % len(sets) :])
    random = np.random.default_rng(seed)
    norb = int(random.integers(1, 9))
    nelec = tuple(random.integers(0, norb + 1, 2).tolist())
    nelec = (nelec[0], nelec[0]) if seed % 2 else nelec
    labels = random.integers(0, random.choice([1, 2, 8, 64]), norb)
    parities = random.choice([1, 1, -1, -1, 0], random.integers(1, 3)) * (seed % 2)
    vectors = [random_vector(random, labels, nelec, parity) for parity in parities]
    one, (aa, ab, ba, bb) = fci.direct_spin1.trans_rdm12s(vectors[0], vectors[-1], norb, nelec)
    folded = fold([as_sparse(vector, norb, nelec) for vector in vectors], norb, nelec, ALONE)
    for blocks, two in ((0, np.zeros((0, *aa.shape))), (1, [aa + ab + ba + bb]), (3, [aa, ab, bb])):
        for found in (
            array_density_matrices(vectors, (norb, nelec), blocks, 1),
            listed_density_matrices(folded, blocks, 1),
        ):
            np.testing.assert_allclose(found[0], one, atol=1e-10)
            np.testing.assert_allclose(found[1], two, atol=1e-10)


def test_threads_change_no_bit():
    vector = np.random.default_rng(0).normal(size=(126, 84))
    one, three = (array_density_matrices([vector], (9, (4, 3)), 3, threads) for threads in (1, 3))
    assert np.array_equal(one[0], three[0]) and np.array_equal(one[1], three[1])
    np.testing.assert_allclose(
        one[1], fci.direct_spin1.make_rdm12s(vector, 9, (4, 3))[1], atol=1e-9
    )


def test_only_full_vectors_go_string_by_string():
    full = fold([as_sparse(np.ones((252, 252)), 10, (5, 5))], 10, (5, 5), ALONE)
    assert fills_its_space(full) and not fills_its_space(full.leading(300))
