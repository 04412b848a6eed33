"""Dense arrays in other orbitals, and to and from lists of determinants."""

import numpy as np
import pytest
from pyscf.fci import cistring

from pyscf_mcdfci._vectors.dense import array_of, listing_of, rotated_array


def minors(u, electrons):
    occupied = cistring.gen_occslst(range(len(u)), electrons)
    return np.linalg.det(u[occupied[:, None, :, None], occupied[None, :, None, :]])


def random_matrix(random, norb, kind):
    matrix = random.normal(size=(norb, norb))
    if kind == "singular":
        return matrix * (np.arange(norb) != norb // 2)
    if kind == "permutation":
        return random.permutation(np.diag(random.choice([-1.0, 1.0], norb)))
    return np.linalg.qr(matrix)[0] if kind == "orthogonal" else matrix / 2


@pytest.mark.parametrize("kind", ["orthogonal", "permutation", "general", "singular"])
@pytest.mark.parametrize("seed", range(8))
def test_rotation_is_the_product_with_minors(kind, seed):
    random = np.random.default_rng(seed)
    norb = seed + 1
    nelec = tuple(random.integers(0, norb + 1, 2).tolist())
    u = np.array([random_matrix(random, norb, kind) for _ in nelec])
    alpha, beta = map(minors, u, nelec)
    vector = random.normal(size=(len(alpha), len(beta)))
    found = rotated_array(vector, norb, nelec, u)
    np.testing.assert_allclose(found, alpha.T @ vector @ beta, atol=1e-11)


def test_a_long_rotation_comes_back_with_the_same_bits_on_any_threads():
    random = np.random.default_rng(0)
    vector, u = random.normal(size=(17, 24310)), random_matrix(random, 17, "orthogonal")
    one, three = (rotated_array(vector, 17, (1, 8), u, threads) for threads in (1, 3))
    assert np.array_equal(one, three)
    np.testing.assert_allclose(rotated_array(one, 17, (1, 8), u.T), vector, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_a_listing_has_the_large_values_first_and_gives_the_array_back(scale):
    random = np.random.default_rng(0)
    vector = scale * random.normal(size=(20, 15)) ** 5 * (random.random((20, 15)) < 0.5)
    determinants, values = listing_of(vector, 6, (3, 2))
    sizes = np.abs(values)
    assert len(values) == np.count_nonzero(vector)
    assert np.all(sizes[1:] <= 1.07 * np.minimum.accumulate(sizes)[:-1] + 1e-18 * sizes[0])
    assert np.array_equal(array_of(determinants, values[:, None], 6, (3, 2)), vector)
    with pytest.raises(ValueError, match="other electrons"):
        array_of(determinants, values[:, None], 6, (2, 2))
