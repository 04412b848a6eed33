"""The many-body sums against PySCF's dense kernels, on random vectors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import random_integrals
from pyscf import fci
from pyscf.mrpt import nevpt2

from pyscf_mcdfci import SparseVector
from pyscf_mcdfci._corrections.nevpt import contract, four_operator_terms
from pyscf_mcdfci._corrections.nevpt_intruders import find_intruders
from pyscf_mcdfci._properties.many_body import ManyBodyDensities
from pyscf_mcdfci._runtime.ranks import ALONE


def random_vector(norb, nelec, seed, filling=0.6, parity=0):
    random = np.random.default_rng(seed)
    shape = [fci.cistring.num_strings(norb, count) for count in nelec]
    dense = random.normal(size=shape) * (random.random(shape) < filling)
    dense[0, -1] = 1
    return dense + parity * dense.T if parity else dense


def densities_of(dense, norb, nelec, rotation=None, threads=1):
    vector = SparseVector.from_dense(dense, norb, nelec)
    return ManyBodyDensities(vector, (norb, nelec), rotation, threads, ALONE)


@settings(max_examples=25)
@given(st.data(), st.integers(1, 6), st.integers(0, 99), st.sampled_from([0, 1, -1]), st.booleans())
def test_the_sums_are_those_of_the_dense_vector(data, norb, seed, parity, rotated):
    nelec = data.draw(st.tuples(st.integers(1, norb), st.integers(0, norb)))
    nelec = (nelec[0], nelec[0]) if parity else nelec
    dense = random_vector(norb, nelec, seed, parity=parity)
    h1e, eri = random_integrals(norb, seed)
    rotation = np.linalg.eigh(h1e)[1] if rotated else None
    densities = densities_of(dense, norb, nelec, rotation)
    if rotated:
        dense = fci.addons.transform_ci_for_orbital_rotation(dense, norb, nelec, rotation.T)
    tolerance = {"atol": 1e-10 * max(np.sum(dense**2), 1), "rtol": 0}

    expected = fci.direct_spin1.make_rdm123(dense, norb, nelec)[2]
    np.testing.assert_allclose(densities.three_body(float), expected, **tolerance)

    dms = fci.rdm.make_dm123("FCI3pdm_kern_sf", dense, dense, norb, nelec)
    found = four_operator_terms(densities.contracted_four_body(eri, float), eri, *dms)
    for term, kernel in zip(found, ("NEVPTkern_cedf_aedf", "NEVPTkern_aedf_ecdf"), strict=True):
        expected = nevpt2._contract4pdm(kernel, eri, np.ascontiguousarray(dense), norb, nelec)
        np.testing.assert_allclose(term, expected, **tolerance)


@pytest.mark.parametrize(("norb", "nelec", "parity"), [(8, (4, 4), 1), (9, (5, 3), 0)])
def test_the_bits_do_not_depend_on_the_threads(norb, nelec, parity):
    dense = random_vector(norb, nelec, 0, filling=0.05, parity=parity)
    eri = random_integrals(norb, 0)[1]
    one, three = (densities_of(dense, norb, nelec, threads=count) for count in (1, 3))
    fractions = []
    assert np.array_equal(one.three_body(float), three.three_body(fractions.append))
    assert fractions == sorted(fractions)
    assert fractions[-1] == pytest.approx(1)
    assert np.array_equal(*(each.contracted_four_body(eri, float) for each in (one, three)))


@pytest.mark.parametrize(
    "subscripts",
    ["kbia,rpqcki->pqrabc", "ipqr,pqrabc,iabc->i", "bqapcr->pqrabc", "kbij,rpajki->prab", "ab,ab"],
)
def test_contract_is_einsum(subscripts):
    random = np.random.default_rng(1)
    arrays = [random.normal(size=(3,) * len(name)) for name in subscripts.split("-")[0].split(",")]
    np.testing.assert_allclose(contract(subscripts, *arrays), np.einsum(subscripts, *arrays))


def test_a_low_denominator_is_false_only_if_the_error_can_explain_it():
    norms = np.array([1e-2, 1e-6, 1e-2, 0, -1e-13])
    denominators = np.array([1.0, -0.5, -0.5, 0, 0.01])
    found = find_intruders(norms, norms * (denominators - 2), np.full(5, 2.0), 1e-5, 1e-14)
    assert found.false.tolist() == [False, True, False, False, True]
    assert found.true.tolist() == [False, False, True, False, False]
