import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import active_space
from pyscf import fci
from pyscf.fci import cistring

from pyscf_mcdfci import MCDFCI, SparseVector

STOCK = fci.direct_spin1.FCI()


def flat(value):
    if isinstance(value, tuple):
        return np.concatenate([flat(item) for item in value])
    return np.ravel(value)


def random_vector(norb, nelec, seed, parity):
    """Unnormalised, with holes; symmetric or antisymmetric if that is possible."""
    random = np.random.default_rng(seed)
    shape = [cistring.num_strings(norb, count) for count in nelec]
    vector = random.normal(size=shape) * (random.random(shape) < 0.6)
    return vector + parity * vector.T if nelec[0] == nelec[1] else vector


@st.composite
def spaces(draw):
    norb = draw(st.integers(2, 6))
    alpha = draw(st.integers(1, norb))
    return norb, (alpha, draw(st.just(alpha) | st.integers(0, norb)))


parities = st.sampled_from([0, 1, -1])


@settings(max_examples=60)
@given(spaces(), st.integers(0, 999), parities, st.booleans(), st.booleans())
def test_density_matrices_equal_pyscfs(space, seed, parity, sparse, reorder):
    dense = random_vector(*space, seed, parity)
    vector = SparseVector.from_dense(dense, *space) if sparse else dense
    for name in ("make_rdm1", "make_rdm1s"):
        ours, stock = getattr(MCDFCI(), name)(vector, *space), getattr(STOCK, name)(dense, *space)
        np.testing.assert_allclose(flat(ours), flat(stock), atol=1e-11)
    for name in ("make_rdm2", "make_rdm12", "make_rdm12s"):
        ours = getattr(MCDFCI(), name)(vector, *space, None, reorder)
        stock = getattr(STOCK, name)(dense, *space, None, reorder)
        np.testing.assert_allclose(flat(ours), flat(stock), atol=1e-11)


@settings(max_examples=60)
@given(spaces(), st.integers(0, 999), parities, parities, st.booleans())
def test_transition_matrices_equal_pyscfs(space, seed, bra_parity, ket_parity, reorder):
    bra, ket = random_vector(*space, seed, bra_parity), random_vector(*space, seed + 1, ket_parity)
    sparse = [SparseVector.from_dense(vector, *space) for vector in (bra, ket)]
    for name in ("trans_rdm1", "trans_rdm1s", "trans_rdm12", "trans_rdm12s"):
        options = {"reorder": reorder} if "12" in name else {}
        ours = getattr(MCDFCI(), name)(*sparse, *space, **options)
        stock = getattr(STOCK, name)(bra, ket, *space, **options)
        np.testing.assert_allclose(flat(ours), flat(stock), atol=1e-11)


@settings(max_examples=60)
@given(spaces(), st.integers(0, 999), parities)
def test_spin_square_equals_pyscfs(space, seed, parity):
    dense = random_vector(*space, seed, parity)
    dense /= np.linalg.norm(dense) or 1
    ours = MCDFCI().spin_square(SparseVector.from_dense(dense, *space), *space)
    assert ours == pytest.approx(STOCK.spin_square(dense, *space), abs=1e-10)


@pytest.mark.parametrize(("norb", "nelec"), [(14, (5, 5)), (14, (6, 4))])
def test_energy_rebuilt_from_density_matrices_on_any_threads(norb, nelec):
    h1e, eri, _ = active_space("n2", "6-31g", norb, nelec)
    energy, vector = MCDFCI(conv_tol=2e-4, dense_limit=0, verbose=0).kernel(h1e, eri, norb, nelec)
    dm1, dm2 = MCDFCI(threads=1).make_rdm12(vector, norb, nelec)
    assert np.vdot(h1e, dm1) + np.vdot(eri, dm2) / 2 == pytest.approx(energy, abs=1e-10)
    assert np.array_equal(flat((dm1, dm2)), flat(MCDFCI(threads=3).make_rdm12(vector, norb, nelec)))


def test_density_matrices_across_a_word_boundary():
    dense = random_vector(5, (3, 2), 0, 0)
    small = SparseVector.from_dense(dense, 5, (3, 2))
    places = np.array([1, 31, 40, 63, 64])
    wide = SparseVector.from_determinants(
        places[small.alpha], places[small.beta], small.coefficients, 65
    )
    dm1, dm2 = MCDFCI(threads=2).make_rdm12(wide, 65, (3, 2))
    ours = dm1[np.ix_(places, places)], dm2[np.ix_(*[places] * 4)]
    np.testing.assert_allclose(flat(ours), flat(STOCK.make_rdm12(dense, 5, (3, 2))), atol=1e-11)
    assert np.abs(dm2).sum() == pytest.approx(np.abs(ours[1]).sum())


def test_returned_matrices_are_fresh():
    vector = random_vector(9, (4, 4), 0, 1)
    solver = MCDFCI()
    first = flat(solver.make_rdm12(vector, 9, 8))
    for matrix in (*solver.make_rdm12(vector, 9, 8), solver.make_rdm1(vector, 9, 8)):
        matrix += 1
    assert np.array_equal(flat(solver.make_rdm12(vector, 9, 8)), first)
    vector *= 2
    np.testing.assert_allclose(flat(solver.make_rdm12(vector, 9, 8)), 4 * first, atol=1e-8)


@pytest.mark.parametrize("nelec", [(4, 4), (5, 3), (3, 4)])
def test_spin_square_of_a_large_array(nelec):
    shape = [fci.cistring.num_strings(9, count) for count in nelec]
    vector = np.random.default_rng(0).normal(size=shape)
    vector /= np.linalg.norm(vector)
    expected = fci.spin_op.spin_square0(vector, 9, nelec)
    assert MCDFCI().spin_square(vector, 9, nelec) == pytest.approx(expected, abs=1e-10)
