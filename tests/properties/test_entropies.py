"""Orbital entropies and mutual information, against partial traces of the dense vector."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci
from scipy.special import entr
from scipy.stats import ortho_group

from pyscf_mcdfci import MCDFCI, SparseVector
from pyscf_mcdfci._properties import entropies
from pyscf_mcdfci._vectors.sparse import with_rotation

SOLVER = MCDFCI(verbose=0)


def traced_entropy(dense, norb, nelec, orbitals):
    """Moves the orbitals' operators to the front of each determinant, and takes Schmidt values."""
    front = [p + spin * norb for p in orbitals for spin in range(2)]
    strings = [fci.cistring.gen_occslst(range(norb), count).tolist() for count in nelec]
    rests, matrix = {}, np.zeros((4 ** len(orbitals), dense.size))
    for value, (alpha, beta) in zip(dense.ravel(), itertools.product(*strings), strict=True):
        occupied = alpha + [norb + p for p in beta]
        rest = tuple(p for p in occupied if p not in front)
        order = [p for p in front if p in occupied] + list(rest)
        sign = (-1) ** sum(a > b for a, b in itertools.combinations(order, 2))
        row = sum(1 << place for place, p in enumerate(front) if p in occupied)
        matrix[row, rests.setdefault(rest, len(rests))] = sign * value
    return entr(np.linalg.svd(matrix, compute_uv=False) ** 2 / np.sum(dense**2)).sum()


def traced(dense, norb, nelec):
    singles = np.array([traced_entropy(dense, norb, nelec, [p]) for p in range(norb)])
    information = np.zeros((norb, norb))
    for p, q in itertools.combinations(range(norb), 2):
        information[p, q] = singles[p] + singles[q] - traced_entropy(dense, norb, nelec, [p, q])
    return singles, information + information.T


def random_vector(norb, nelec, seed, filling=0.7):
    random = np.random.default_rng(seed)
    shape = [fci.cistring.num_strings(norb, count) for count in nelec]
    dense = random.normal(size=shape) * (random.random(shape) < filling)
    dense[0, 0] = 1
    return dense


def assert_gives(ci, norb, nelec, singles, information):
    np.testing.assert_allclose(SOLVER.orbital_entropies(ci, norb, nelec), singles, atol=1e-11)
    np.testing.assert_allclose(SOLVER.mutual_information(ci, norb, nelec), information, atol=1e-11)


@settings(max_examples=40)
@given(st.integers(1, 5), st.integers(0, 5), st.integers(0, 5), st.integers(0, 1000))
def test_any_filling_in_either_form_and_of_any_norm(norb, alpha, beta, seed):
    nelec = alpha % (norb + 1), beta % (norb + 1)
    dense = random_vector(norb, nelec, seed)
    expected = traced(dense, norb, nelec)
    for ci in (dense, SparseVector.from_dense(dense, norb, nelec)):
        assert_gives(ci, norb, nelec, *expected)


def test_many_batches_and_orbitals_beyond_one_word(monkeypatch):
    monkeypatch.setattr(entropies, "_BATCH", 16)
    dense, places = random_vector(6, (3, 2), 1), np.array([0, 9, 63, 64, 65, 69])
    small = SparseVector.from_dense(dense, 6, (3, 2))
    wide = SparseVector.from_determinants(
        places[small.alpha], places[small.beta], small.coefficients, 70
    )
    singles, information = np.zeros(70), np.zeros((70, 70))
    singles[places], information[np.ix_(places, places)] = traced(dense, 6, (3, 2))
    assert_gives(wide, 70, (3, 2), singles, information)


def test_a_rotated_vector_has_the_callers_entropies_and_its_own_mutual_information():
    own = random_vector(5, (3, 2), 2)
    rotation = ortho_group.rvs(5, random_state=0)
    ci = with_rotation(SparseVector.from_dense(own, 5, (3, 2)), rotation)
    callers = fci.addons.transform_ci_for_orbital_rotation(own, 5, (3, 2), rotation.T)
    assert_gives(ci, 5, (3, 2), traced(callers, 5, (3, 2))[0], traced(own, 5, (3, 2))[1])


@pytest.mark.parametrize("method", [SOLVER.orbital_entropies, SOLVER.mutual_information])
def test_a_zero_vector_is_refused(method):
    with pytest.raises(ValueError, match="zero"):
        method(np.zeros((3, 3)), 3, (1, 1))
