"""Labels found from the integrals."""

import numpy as np
import pytest
from oracles import random_integrals

from pyscf_mcdfci._model.problem import make_problem
from pyscf_mcdfci._model.symmetry import find_labels


def with_symmetry(irreps, seed, breach=0.0):
    h1e, eri = random_integrals(len(irreps), seed)
    pairs = np.bitwise_xor.outer(irreps, irreps)
    eri = np.where(np.bitwise_xor.outer(pairs, pairs), breach, eri)
    return make_problem(np.where(pairs, 0, h1e), eri, len(irreps), 2)


@pytest.mark.parametrize("norb", [3, 6, 13])
def test_labels_part_the_orbitals_as_the_hidden_irreps_do(norb):
    random = np.random.default_rng(0)
    for seed in range(20):
        irreps = random.integers(4, size=norb)
        for _ in range(2):  # the second answer may be a remembered one
            labels = find_labels(with_symmetry(irreps, seed), None, 1e-10)
            np.testing.assert_array_equal(labels[:, None] == labels, irreps[:, None] == irreps)
            labels[:] = 0


def test_a_change_in_the_size_of_a_breach_is_noticed():
    irreps = np.array([0, 1, 0, 1])
    assert find_labels(with_symmetry(irreps, 0, 1e-12), None, 1e-10).any()
    assert not find_labels(with_symmetry(irreps, 0, 1e-8), None, 1e-10).any()
    np.testing.assert_array_equal(
        find_labels(with_symmetry(irreps, 0, 1e-8), irreps, 1e-10), irreps
    )
    with pytest.raises(ValueError, match="does not fit"):
        find_labels(with_symmetry(irreps, 0, 1e-2), irreps, 1e-10)
