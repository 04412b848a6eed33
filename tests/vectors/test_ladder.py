"""The spin ladder against PySCF's operators on dense vectors."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyscf.fci import addons

from pyscf_mcdfci import SparseVector
from pyscf_mcdfci._runtime.ranks import ALONE
from pyscf_mcdfci._vectors.expansion import merge
from pyscf_mcdfci._vectors.ladder import ladder_image, orthonormalised, with_projection


def dense_ladder(ci, norb, nelec, steps):
    """(S-)^k / k! for k = steps > 0, or (S+)^|k| / |k|!."""
    destroy, create = (addons.des_a, addons.cre_b) if steps > 0 else (addons.des_b, addons.cre_a)
    for step in range(abs(steps)):
        between = (nelec[0] - (steps > 0), nelec[1] - (steps < 0))
        terms = (create(destroy(ci, norb, nelec, p), norb, between, p) for p in range(norb))
        ci, nelec = sum(terms) / (step + 1), (between[0] + (steps < 0), between[1] + (steps > 0))
    return ci


def random_columns(norb, nelec, seed, columns=2):
    random = np.random.default_rng(seed)
    shape = (columns, *(math.comb(norb, count) for count in nelec))
    dense = random.normal(size=shape) ** 3 * (random.random(shape) < 0.6)
    dense[:, 0, -1] = 1
    vectors = [SparseVector.from_dense(column, norb, nelec) for column in dense]
    return dense, merge(vectors, norb, nelec, ALONE)


def as_dense(vectors):
    space = vectors.norb, vectors.nelec
    return np.array([vectors.unfolded(c).to_dense(*space) for c in range(vectors.columns)])


def one_determinant(alpha, beta, norb):
    return SparseVector.from_determinants([alpha], [beta], [1.0], norb)


@settings(max_examples=60)
@given(st.integers(1, 7), st.data())
def test_the_image_is_that_of_the_dense_operators(norb, data):
    alpha, beta, lowered = (data.draw(st.integers(0, norb)) for _ in range(3))
    steps = alpha - lowered
    assume(steps and 0 <= beta + steps <= norb)
    dense, vectors = random_columns(norb, (alpha, beta), data.draw(st.integers(0, 99)))
    expected = np.array([dense_ladder(column, norb, (alpha, beta), steps) for column in dense])
    image = ladder_image(vectors, (lowered, beta + steps))
    found = as_dense(image.vectors)
    assert found * np.sign(np.vdot(found, expected)) == pytest.approx(expected, abs=1e-10)
    assert not image.cut


@pytest.mark.parametrize("parity", [1, -1])
def test_a_parity_projects_the_image(parity):
    _, vectors = random_columns(6, (5, 1), seed=0)
    whole = as_dense(ladder_image(vectors, (3, 3)).vectors)
    part = as_dense(ladder_image(vectors, (3, 3), parity=parity).vectors)
    assert part == pytest.approx((whole + parity * whole.transpose(0, 2, 1)) / 2, abs=1e-12)


@pytest.mark.parametrize("most", [0, 50, 600])
def test_a_limit_keeps_the_largest_rows_and_reports_their_weight(most):
    _, vectors = random_columns(7, (5, 2), seed=1)
    whole = as_dense(ladder_image(vectors, (4, 3)).vectors)
    image = ladder_image(vectors, (4, 3), most_rows=most)
    part, weights = as_dense(image.vectors), np.sum(whole**2, axis=0)
    kept = part.any(axis=0)
    assert image.cut
    assert 0.9 * most <= image.vectors.size <= most
    assert np.array_equal(part, whole * kept)
    assert weights[kept].min(initial=np.inf) > weights[~kept].max()
    assert image.kept == pytest.approx(np.sum(part**2, axis=(1, 2)) / np.sum(whole**2, axis=(1, 2)))


def test_a_configuration_with_too_many_couplings_is_left_out_whole():
    """Forty parallel spins have 1.4e11 determinants at Ms = 0."""
    vector = one_determinant(range(40), [], 40)
    image = ladder_image(merge([vector], 40, (40, 0), ALONE), (20, 20), most_rows=1e5)
    assert (image.vectors.size, image.kept[0], image.cut) == (0, 0, True)


@pytest.mark.parametrize("norb", [64, 65, 200])
def test_lowering_and_raising_undo_each_other_across_words(norb):
    alpha, beta = [0, 5, 31, 32, 62, norb - 1], [5, 62]
    high = one_determinant(alpha, beta, norb)
    low = with_projection(high, norb, (6, 2), (4, 4), ALONE)
    assert np.abs(low.coefficients) == pytest.approx([6**-0.5] * 6)
    assert with_projection(low, norb, (4, 4), (6, 2), ALONE).overlap(high) == pytest.approx(1)
    assert with_projection(high, norb, (6, 2), (7, 1), ALONE).ndet == 0


def test_orthonormalised_columns_are_the_nearest():
    dense, vectors = random_columns(5, (3, 2), seed=2, columns=3)
    flat = dense.reshape(3, -1)
    left, _, right = np.linalg.svd(flat / np.linalg.norm(flat, axis=1)[:, None], False)
    assert as_dense(orthonormalised(vectors)).reshape(3, -1) == pytest.approx(left @ right)
