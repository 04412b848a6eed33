"""The right states: the lowest, whatever the symmetry, and none of them skipped."""

import functools

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import (
    active_space,
    as_dense,
    exact_levels,
    hubbard,
    mean_field,
    random_integrals,
    rayleigh_quotient,
)
from pyscf import ao2mo, fci, gto, lo, mcscf, scf

from pyscf_mcdfci import MCDFCI


def rotated(h1e, eri, u):
    return u.T @ h1e @ u, np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, u, u, u, u, optimize=True)


def hydrogen_chain(sites, distance):
    """In orthogonalised atomic orbitals, which are as local as orbitals get."""
    mol = gto.M(atom=[("H", (0, 0, distance * site)) for site in range(sites)], verbose=0)
    orbitals = lo.orth_ao(mol, "lowdin")
    eri = ao2mo.restore(1, ao2mo.kernel(mol, orbitals), sites)
    return orbitals.T @ scf.hf.get_hcore(mol) @ orbitals, eri


def check_roots(h1e, eri, norb, nelec, nroots, exact=None, **options):
    """Returns each root's S^2."""
    solver = MCDFCI(nroots=nroots, verbose=0, **options)
    energies, vectors = solver.kernel(h1e, eri, norb, nelec)
    exact = (exact_levels(h1e, eri, norb, nelec) if exact is None else exact)[:nroots]
    assert solver.converged
    assert np.all(np.diff(energies) >= 0)
    assert np.shape(solver.error_estimate) == (nroots,)
    assert np.all(energies - exact > -1e-9)
    assert np.all(energies - exact < 2 * options.get("conv_tol", 1e-8))
    dense = np.array([as_dense(vector, norb, nelec).ravel() for vector in vectors])
    np.testing.assert_allclose(dense @ dense.T, np.eye(nroots), atol=1e-10)
    quotients = [rayleigh_quotient(h1e, eri, vector, norb, nelec) for vector in vectors]
    np.testing.assert_allclose(quotients, energies, atol=1e-10)
    return np.array([solver.spin_square(vector, norb, nelec)[0] for vector in vectors])


@pytest.mark.parametrize("scheme", ["tuned", "paper"])
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(("name", "norb", "pairs"), [("o2", 9, 6), ("ch2", 10, 3)])
def test_the_triplet_is_found_with_equal_spin_counts(name, norb, pairs, labelled, scheme):
    h1e, eri, _ = active_space(name, "6-31g", norb, (pairs + 1, pairs - 1))
    triplet = fci.direct_spin1.kernel(h1e, eri, norb, (pairs + 1, pairs - 1), tol=1e-11)[0]
    order = np.random.default_rng(norb).permutation(norb)
    mf = mean_field(name, "6-31g", True)
    orbsym = mf.get_orbsym()[mf.mol.nelectron // 2 - pairs :][:norb][order] % 10
    solver = MCDFCI(orbsym=orbsym if labelled else None, scheme=scheme, conv_tol=1e-6, verbose=0)
    energy, vector = solver.kernel(*rotated(h1e, eri, np.eye(norb)[:, order]), norb, 2 * pairs)
    assert energy == pytest.approx(triplet, abs=2e-6)
    assert solver.spin_square(vector, norb, 2 * pairs)[0] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("distance", [1.24, 1.5, 1.65, 1.8, 2.3])
def test_c2_through_its_crossings(distance):
    mol = gto.M(atom=f"C 0 0 0; C 0 0 {distance}", basis="6-31g", symmetry="D2h", verbose=0)
    mc = mcscf.CASCI(scf.RHF(mol).run(), 8, 8)
    h1e, eri = mc.get_h1eff()[0], ao2mo.restore(1, mc.get_h2eff(), 8)
    orbsym = mc._scf.get_orbsym()[2:10]
    exact = min(
        fci.direct_spin1_symm.kernel(h1e, eri, 8, 8, orbsym=orbsym, wfnsym=irrep, pspace_size=999)[
            0
        ]
        for irrep in range(8)
    )
    assert MCDFCI(verbose=0).kernel(h1e, eri, 8, 8)[0] == pytest.approx(exact, abs=2e-8)
    # A rotation among all orbitals hides every label, and changes no energy.
    mixing = np.random.default_rng(0).normal(size=(8, 8)) / 20
    hidden = rotated(h1e, eri, scipy.linalg.expm(mixing - mixing.T))
    assert MCDFCI(conv_tol=1e-5, verbose=0).kernel(*hidden, 8, 8)[0] == pytest.approx(
        exact, abs=2e-5
    )


def test_a_quintet_below_the_singlets_of_its_sector():
    h1e, eri = random_integrals(8, 5)
    h1e = h1e / 20 + np.diag([-3.0, -3, 0, 0, 0, 0, 3, 3])
    eri = eri / 100
    for p in range(2, 6):
        eri[p, p, p, p] += 1
        for q in range(2, p):
            eri[p, q, p, q] = eri[p, q, q, p] = eri[q, p, p, q] = eri[q, p, q, p] = 0.1
    solver = MCDFCI(verbose=0)
    energy, vector = solver.kernel(h1e, eri, 8, (4, 4))
    assert energy == pytest.approx(exact_levels(h1e, eri, 8, (6, 2))[0], abs=2e-8)
    assert solver.spin_square(vector, 8, 8)[0] == pytest.approx(6, abs=1e-5)


@pytest.mark.parametrize("distance", [1.2, 3.0])
def test_localised_orbitals(distance):
    h1e, eri = hydrogen_chain(8, distance)
    exact = fci.direct_spin1.kernel(
        h1e, eri, 8, 8, tol=1e-13, max_cycle=900, max_space=40, pspace_size=900
    )[0]
    assert MCDFCI(verbose=0).kernel(h1e, eri, 8, 8)[0] == pytest.approx(exact, abs=2e-8)


def test_ci0_of_another_state_is_only_a_guess():
    h1e, eri, _ = active_space("n2", "6-31g", 10, (5, 5))
    solver = MCDFCI(conv_tol=1e-5, dense_limit=0, verbose=0)
    energies, vectors = solver.kernel(h1e, eri, 10, 10, nroots=2)
    assert solver.kernel(h1e, eri, 10, 10, ci0=vectors[1])[0] == pytest.approx(
        energies[0], abs=2e-5
    )


@pytest.mark.parametrize("swap", [False, True])
def test_ci0_survives_orbitals_that_change_sign_or_swap(swap):
    h1e, eri, _ = active_space("n2", "6-31g", 12, (5, 5))
    cold = MCDFCI(conv_tol=1e-5, dense_limit=0, verbose=0)
    energy, vector = cold.kernel(h1e, eri, 12, 10)
    u = np.diag(np.random.default_rng(1).choice([-1.0, 1.0], 12))
    u = u[:, [0, 1, 3, 2, 4, 7, 6, 5, 8, 9, 11, 10]] if swap else u
    warm = MCDFCI(conv_tol=1e-5, verbose=0)
    assert warm.kernel(*rotated(h1e, eri, u), 12, 10, ci0=vector)[0] == pytest.approx(
        energy, abs=2e-5
    )
    assert swap or warm.history[-1].step < cold.history[-1].step / 4


def test_the_four_lowest_states_of_o2():
    h1e, eri, _ = active_space("o2", "6-31g", 8, (6, 6))
    np.testing.assert_allclose(check_roots(h1e, eri, 8, (6, 6), 4), [2, 0, 0, 0], atol=1e-6)


def test_every_root_of_a_hubbard_chain():
    squares = check_roots(*hubbard(4, 4, ring=False), 4, (2, 2), 36)
    np.testing.assert_allclose(np.sort(squares), [0] * 20 + [2] * 15 + [6], atol=1e-6)


def test_more_roots_than_states():
    with pytest.raises(ValueError, match=r"nroots=37.*only 36"):
        MCDFCI(nroots=37).kernel(*hubbard(4, 4), 4, (2, 2))


@pytest.mark.parametrize(("sites", "squares"), [(2, [0, 2]), (4, [0, 0, 2, 2, 2, 6])])
def test_degenerate_spins_come_out_pure(sites, squares):
    found = check_roots(*hydrogen_chain(sites, 10.0), sites, (sites // 2,) * 2, len(squares))
    np.testing.assert_allclose(np.sort(found), squares, atol=1e-6)


@settings(max_examples=25)
@given(
    st.integers(3, 6), st.integers(1, 3), st.integers(0, 3), st.integers(2, 7), st.integers(0, 99)
)
def test_roots_of_random_integrals(norb, alpha, beta, nroots, seed):
    h1e, eri = random_integrals(norb, seed)
    exact = exact_levels(h1e, eri, norb, (alpha, beta))
    if len(exact) >= nroots:
        check_roots(h1e, eri, norb, (alpha, beta), nroots, exact, dense_limit=0)


@pytest.mark.parametrize("options", [{}, {"conv_tol": 1e-3}, {"scheme": "paper", "conv_tol": 1e-6}])
@pytest.mark.parametrize("nelec", [(3, 3), (4, 3)])
def test_roots_beyond_one_block(nelec, options):
    h1e, eri = random_integrals(7, 11)
    check_roots(h1e + 2 * np.diag(np.arange(7.0)), eri, 7, nelec, 4, **options)


def test_degenerate_roots_of_a_ring():
    check_roots(*hubbard(7, 4), 7, (3, 4), 6)


@pytest.mark.parametrize("conv_tol", [1e-3, 1e-6])
def test_roots_of_n2_across_irreps(conv_tol):
    h1e, eri, _ = active_space("n2", "6-31g", 10, (5, 5))
    check_roots(h1e, eri, 10, (5, 5), 6, n2_levels(), conv_tol=conv_tol)


@functools.cache
def n2_levels():
    h1e, eri, _ = active_space("n2", "6-31g", 10, (5, 5))
    orbsym = mean_field("n2", "6-31g", True).get_orbsym()[2:12] % 10
    levels = [
        fci.direct_spin1_symm.kernel(
            h1e, eri, 10, 10, orbsym=orbsym, wfnsym=irrep, nroots=2, tol=1e-10
        )[0]
        for irrep in range(8)
    ]
    return np.sort(np.ravel(levels))


@pytest.mark.parametrize("wfnsym", ["A1g", "E2gx"])
def test_the_papers_scheme_tells_sigma_from_delta(wfnsym):
    mf = mean_field("o2", "sto-3g", True)
    stock, ours = (mcscf.CASCI(mf, 6, (4, 4)) for _ in range(2))
    ours.fcisolver = MCDFCI(mf.mol, scheme="paper")
    stock.wfnsym = ours.wfnsym = wfnsym
    assert ours.kernel()[0] == pytest.approx(stock.kernel()[0], abs=2e-8)
