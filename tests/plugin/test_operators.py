"""Elements between two spaces, against PySCF's creation and annihilation operators."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import active_space
from pyscf import fci
from pyscf.data.nist import HARTREE2EV, HARTREE2WAVENUMBER
from pyscf.fci import addons

from pyscf_mcdfci import MCDFCI, SparseVector

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def random_vector(norb, nelec, random):
    shape = [fci.cistring.num_strings(norb, count) for count in nelec]
    return random.normal(size=shape) * (random.random(shape) < 0.7)


def dense_dyson(bra, ket, norb, nelec, remove):
    return np.array([np.sum(bra * remove(ket, norb, nelec, p)) for p in range(norb)])


def dense_flip(bra, ket, norb, nelec):
    emptied = [addons.des_b(ket, norb, nelec, q) for q in range(norb)]
    fewer = nelec[0], nelec[1] - 1
    return np.array(
        [[np.sum(bra * addons.cre_a(c, norb, fewer, p)) for c in emptied] for p in range(norb)]
    )


@settings(max_examples=30)
@given(st.data(), st.integers(2, 6), st.integers(0, 99))
def test_random_vectors_in_either_form(data, norb, seed):
    alpha, beta = nelec = data.draw(st.tuples(st.integers(1, norb - 1), st.integers(1, norb)))
    random, solver = np.random.default_rng(seed), MCDFCI()
    ket = random_vector(norb, nelec, random)
    sparse = SparseVector.from_dense(ket, norb, nelec)
    for fewer, remove in (((alpha - 1, beta), addons.des_a), ((alpha, beta - 1), addons.des_b)):
        bra = random_vector(norb, fewer, random)
        expected = dense_dyson(bra, ket, norb, nelec, remove)
        np.testing.assert_allclose(
            solver.dyson(bra, sparse, norb, fewer, nelec), expected, atol=1e-12
        )
    bra = random_vector(norb, (alpha + 1, beta - 1), random)
    expected = dense_flip(bra, ket, norb, nelec)
    np.testing.assert_allclose(
        solver.spin_flip_rdm1(bra, sparse, norb, nelec), expected, atol=1e-12
    )


def test_orbitals_beyond_one_word():
    ket = SparseVector.from_determinants([[3, 64]], [[63, 69]], [1.0], 70)
    ion = SparseVector.from_determinants([[64]], [[63, 69]], [1.0], 70)
    flipped = SparseVector.from_determinants([[3, 64, 65]], [[69]], [1.0], 70)
    assert np.array_equal(MCDFCI().dyson(ion, ket, 70, (1, 2), (2, 2)), -np.eye(70)[3])
    flip = MCDFCI().spin_flip_rdm1(flipped, ket, 70, (2, 2))
    assert (flip[65, 63], np.count_nonzero(flip)) == (-1, 1)


@pytest.mark.parametrize("seeds", [(0, 0), (0, 1), (None, 1), (0, None)])
def test_results_are_in_the_callers_orbitals(seeds):
    h1e, eri, _ = active_space("h2o", "6-31g", 5, 6)

    def solved(nelec, seed):
        noise = np.random.default_rng(seed or 0).normal(size=(5, 5))
        orbitals = "given" if seed is None else np.linalg.qr(noise)[0]
        ci = MCDFCI(dense_limit=0, orbitals=orbitals, verbose=0).kernel(h1e, eri, 5, nelec)[1]
        return ci, ci.to_dense(5, nelec)

    ket, ion, triplet = solved((3, 3), seeds[0]), *(solved(n, seeds[1]) for n in ((3, 2), (4, 2)))
    expected = dense_dyson(ion[1], ket[1], 5, (3, 3), addons.des_b)
    assert np.sum(expected**2) > 0.8
    found = MCDFCI().dyson(ion[0], ket[0], 5, (3, 2), (3, 3))
    np.testing.assert_allclose(found, expected, atol=1e-10)
    found = MCDFCI().spin_flip_rdm1(triplet[0], ket[0], 5, (3, 3))
    np.testing.assert_allclose(found, dense_flip(triplet[1], ket[1], 5, (3, 3)), atol=1e-10)


def test_wrong_electron_counts_are_named():
    with pytest.raises(ValueError, match="anion as the ket"):
        MCDFCI().dyson(np.ones((1, 2)), np.ones((2, 2)), 2, (2, 1), (1, 1))
    with pytest.raises(ValueError, match="lower Ms"):
        MCDFCI().spin_flip_rdm1(np.ones((1, 1)), np.ones((2, 1)), 2, (1, 0))
    with pytest.raises(ValueError, match=r"\(2, 0\) electrons"):
        MCDFCI().spin_flip_rdm1(np.ones((2, 2)), np.ones((2, 2)), 2, (1, 1))


def test_the_ionisation_example():
    found = runpy.run_path(str(EXAMPLES / "ionisation.py"))
    integrals = found["h1e"], found["mc"].get_h2eff(), 8
    level, neutral = fci.direct_spin1.kernel(*integrals, (4, 4))
    levels, cations = fci.direct_spin1.kernel(*integrals, (4, 3), nroots=3)
    energies = (levels - level) * HARTREE2EV
    orbitals = [dense_dyson(ci, neutral, 8, (4, 4), addons.des_b) for ci in cations]
    np.testing.assert_allclose(found["energies"], energies, atol=1e-5)
    np.testing.assert_allclose(found["strengths"], np.sum(np.square(orbitals), axis=1), atol=1e-4)


def test_the_spin_orbit_example():
    found = runpy.run_path(str(EXAMPLES / "spin_orbit.py"))
    # The same model space in PySCF's dense code, with each spin orbital as an orbital of its own.
    spaces = [(4, 3), (3, 4)]
    solver = fci.direct_spin1.FCI().set(nroots=3, conv_tol=1e-12)
    solved = [solver.kernel(found["h1e"], found["mc"].get_h2eff(), 8, n) for n in spaces]
    states = [
        addons.civec_spinless_repr([ci], 8, [nelec])[0].reshape(-1, 1)
        for nelec, (_, vectors) in zip(spaces, solved, strict=True)
        for ci in vectors
    ]
    hx, hy, hz = (found[name] for name in ("hx", "hy", "hz"))
    operator = np.block([[hz, hx - 1j * hy], [hx + 1j * hy, -hz]]) / 2
    densities = [[solver.trans_rdm1(a, b, 16, (7, 0)) for b in states] for a in states]
    matrix = np.einsum("pq,abqp->ab", operator, densities)
    levels = np.linalg.eigvalsh(matrix + np.diag(np.concatenate([e for e, _ in solved])))
    expected = (levels - levels[0]) * HARTREE2WAVENUMBER
    np.testing.assert_allclose(found["levels"], expected, atol=0.3)
    assert expected[3] < 2
    assert 500 < expected[4] < 700
