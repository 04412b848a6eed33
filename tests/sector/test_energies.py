import functools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import (
    active_space,
    exact_levels,
    hubbard,
    mean_field,
    random_integrals,
    rayleigh_quotient,
)
from pyscf import ao2mo, ci, fci, gto, mcscf, scf

from pyscf_mcdfci import MCDFCI, SparseVector

SCHEMES = ["tuned", "paper"]


def solve(h1e, eri, norb, nelec, **options):
    solver = MCDFCI(verbose=0, **options)
    solver.kernel(h1e, eri, norb, nelec)
    return solver


@st.composite
def fillings(draw, most_orbitals=6):
    norb = draw(st.integers(1, most_orbitals))
    return norb, (draw(st.integers(0, norb)), draw(st.integers(0, norb)))


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=40)
@given(fillings(), st.integers(0, 1000))
def test_equals_dense_diagonalisation_at_any_filling(scheme, filling, seed):
    norb, nelec = filling
    h1e, eri = random_integrals(norb, seed)
    solver = solve(h1e, eri, norb, nelec, scheme=scheme, conv_tol=1e-10)
    assert solver.converged
    assert solver.e_tot == pytest.approx(exact_levels(h1e, eri, norb, nelec)[0], abs=1e-9)
    assert solver.e_tot == pytest.approx(
        rayleigh_quotient(h1e, eri, solver.ci, norb, nelec), abs=1e-11
    )


@pytest.mark.parametrize("options", [{}, {"scheme": "paper"}, {"block_size": 7}])
@pytest.mark.parametrize("nelec", [(3, 3), (4, 3), (2, 5)])
def test_equals_dense_diagonalisation_beyond_one_block(options, nelec):
    h1e, eri = random_integrals(7, sum(nelec))
    solver = solve(h1e + np.diag(np.arange(7.0)), eri, 7, nelec, **options)
    exact = exact_levels(h1e + np.diag(np.arange(7.0)), eri, 7, nelec)[0]
    assert -1e-11 < solver.e_tot - exact < 2e-8


@pytest.mark.parametrize("nelec", [(3, 3), (4, 2)])
def test_unrestricted_integrals(nelec):
    (ha, aa), (hb, bb) = random_integrals(7, 1), random_integrals(7, 2)
    ab = ao2mo.restore(1, np.random.default_rng(3).normal(size=(28, 28)) / 6, 7)
    solver = solve((ha, hb), (aa, ab, bb), 7, nelec)
    assert solver.e_tot == pytest.approx(
        exact_levels((ha, hb), (aa, ab, bb), 7, nelec)[0], abs=2e-8
    )


CASES = {
    "h2o": ("6-31g", 9, (4, 4)),
    "n2": ("6-31g", 10, (5, 5)),
    "n2_stretched": ("6-31g", 10, (5, 5)),
    "oh": ("6-31g", 9, (4, 3)),
    "h8_stretched": ("sto-3g", 8, (4, 4)),
}


@functools.cache
def case(name):
    basis, norb, nelec = CASES[name]
    h1e, eri, _ = active_space(name, basis, norb, nelec)
    exact = fci.direct_spin1.kernel(h1e, eri, norb, nelec, tol=1e-13, max_cycle=900, max_space=30)[
        0
    ]
    return (h1e, eri, norb, nelec), exact


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", ["h2o", "n2", "oh"])
def test_equals_pyscf_on_molecules(name, scheme):
    problem, exact = case(name)
    assert solve(*problem, scheme=scheme, conv_tol=4e-9).e_tot == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("conv_tol", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("name", CASES)
def test_true_error_is_below_twice_conv_tol(name, conv_tol):
    problem, exact = case(name)
    solver = solve(*problem, conv_tol=conv_tol)
    assert solver.converged
    assert 0 < solver.error_estimate <= conv_tol
    assert -1e-11 < solver.e_tot - exact < 2 * conv_tol


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("tau", [3e-3, 3e-4])
def test_truncated_energy_is_that_of_the_vector(scheme, tau):
    problem, exact = case("n2")
    h1e, eri, norb, nelec = problem
    solver = solve(*problem, scheme=scheme, tau=tau, dense_limit=0)
    assert solver.e_tot == pytest.approx(
        rayleigh_quotient(h1e, eri, solver.ci, norb, nelec), abs=1e-10
    )
    assert (solver.converged, solver.stop_reason) == (False, "step_tol")
    assert solver.ci.ndet == solver.ndet < 4000
    assert 0.5 < solver.error_estimate / (solver.e_tot - exact) < 2


@pytest.mark.parametrize("options", [{}, {"scheme": "paper"}, {"nroots": 3}])
def test_same_bits_on_any_number_of_threads(options):
    h1e, eri, _ = active_space("n2", "6-31g", 14, (5, 5))
    tolerance = 1e-3 if options else 1e-4
    runs = [
        solve(h1e, eri, 14, (5, 5), conv_tol=tolerance, threads=threads, dense_limit=0, **options)
        for threads in (1, 2, 3)
    ]
    for run in runs[1:]:
        assert np.array_equal(run.e_tot, runs[0].e_tot)
        assert np.array_equal(run.error_estimate, runs[0].error_estimate)
        assert np.asarray(run.ci).tobytes() == np.asarray(runs[0].ci).tobytes()


@pytest.mark.parametrize(
    ("sites", "nelec", "u"), [(6, (3, 3), 4), (8, (4, 4), 8), (8, (5, 4), 2), (8, (3, 3), -4)]
)
def test_hubbard_rings_with_positive_energies(sites, nelec, u):
    h1e, eri = hubbard(sites, u)
    h1e += 10 * np.eye(sites)
    exact = fci.direct_spin1.kernel(h1e, eri, sites, nelec, nroots=3, tol=1e-12, max_cycle=900)[0][
        0
    ]
    assert exact > 0
    assert -1e-9 < solve(h1e, eri, sites, nelec).e_tot - exact < 2e-8


def test_a_hamiltonian_without_couplings():
    solver = solve(np.diag([3.0, -1, 2, 0, 5, 4, 1, 7]), np.zeros((8,) * 4), 8, (3, 2))
    assert solver.e_tot == pytest.approx(-1, abs=1e-12)


def test_the_constant_does_not_change_the_path():
    problem, _ = case("h2o")
    plain = MCDFCI(conv_tol=1e-4, verbose=0).kernel(*problem)
    raised = MCDFCI(conv_tol=1e-4, verbose=0).kernel(*problem, ecore=1000.0)
    assert raised[0] == pytest.approx(plain[0] + 1000, abs=1e-12)
    assert np.array_equal(raised[1], plain[1])


@functools.cache
def hydrogen_in_many_orbitals():
    """Two electrons in 129 orbitals; s functions alone keep the integrals cheap."""
    atoms = [("H", (0, 0, -0.4)), ("H", (0, 0, 0.4))]
    grid = (np.indices((5, 5, 5)).reshape(3, -1).T - 2) * (0.7, 0.75, 0.85)
    atoms += [("ghost-H", tuple(point)) for point in grid]
    basis = {"H": "6-31g", "ghost-H": [[0, (1.4, 1.0)]]}
    mol = gto.M(atom=atoms, basis=basis, symmetry="D2h", verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-12)


@pytest.mark.parametrize("norb", [32, 33, 63, 64, 65, 129])
def test_word_boundaries_against_cisd(norb):
    mf = hydrogen_in_many_orbitals()
    exact = ci.CISD(mf, frozen=list(range(norb, 129)) or None).run(conv_tol=1e-11).e_tot
    for order in (slice(None), slice(None, None, -1)):
        orbitals = mf.mo_coeff[:, :norb][:, order]
        solver = MCDFCI(mf, orbitals).run()
        assert solver.e_tot == pytest.approx(exact, abs=2e-8)
        assert np.trace(solver.make_rdm1(solver.ci, norb, (1, 1))) == pytest.approx(2)


@pytest.mark.parametrize("norb", [40, 70, 130])
def test_many_electrons_across_word_boundaries(norb):
    """Six interacting orbitals are spread among far higher ones, and among filled ones."""
    small_h1e, small_eri = random_integrals(6, norb)
    active = np.array([0, 31, 32, norb // 2 + 15, norb - 2, norb - 1])
    filled = [5, 30, 33, norb - 3]
    h1e = np.diag(np.full(norb, 50.0))
    h1e[filled, filled] = -50
    h1e[np.ix_(active, active)] = small_h1e
    pair = np.maximum.outer(active, active) * (np.maximum.outer(active, active) + 1) // 2
    pair = (pair + np.minimum.outer(active, active)).ravel()
    first, second = np.maximum.outer(pair, pair), np.minimum.outer(pair, pair)
    eri = np.zeros(math.comb(math.comb(norb + 1, 2) + 1, 2))
    eri[first * (first + 1) // 2 + second] = small_eri.reshape(36, 36)
    solver = solve(h1e, eri, norb, (7, 6), conv_tol=1e-9)
    assert solver.e_tot == pytest.approx(
        exact_levels(small_h1e, small_eri, 6, (3, 2))[0] - 400, abs=1e-8
    )


@pytest.mark.slow
def test_256_orbitals():
    h1e, _ = random_integrals(4, 0)
    h1e = np.kron(np.eye(64), h1e) + np.diag(np.linspace(20, 0, 256))
    eri = np.zeros(math.comb(math.comb(257, 2) + 1, 2))
    levels = np.linalg.eigvalsh(h1e)
    solver = solve(h1e, eri, 256, (2, 1), conv_tol=1e-8)
    assert solver.e_tot == pytest.approx(2 * levels[0] + levels[1], abs=2e-8)


@pytest.mark.parametrize("symmetry", [False, True])
def test_full_ci_from_a_mean_field(symmetry):
    mf = mean_field("h2o", symmetry=symmetry)
    assert MCDFCI(mf).run().e_tot == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-9)
    frozen = mcscf.CASCI(mf, 5, 6).run().e_tot
    assert MCDFCI(mf, frozen=2).run().e_tot == pytest.approx(frozen, abs=1e-9)


def test_full_ci_from_an_unrestricted_mean_field():
    mf = scf.UHF(mean_field("oh").mol).run()
    assert MCDFCI(mf).run().e_tot == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-9)
    assert MCDFCI(mf, frozen=1).run().e_tot == pytest.approx(
        mcscf.UCASCI(mf, 5, 7).run().e_tot, abs=1e-9
    )


@pytest.mark.parametrize("dense_limit", [0, 10**6])
def test_casci_in_both_forms(dense_limit):
    mf = mean_field("n2", "6-31g", True)
    mc = mcscf.CASCI(mf, 8, 10)
    mc.fcisolver = MCDFCI(mf.mol, dense_limit=dense_limit)
    assert mc.kernel()[0] == pytest.approx(mcscf.CASCI(mf, 8, 10).kernel()[0], abs=1e-8)
    assert isinstance(mc.ci, fci.FCIvector if dense_limit else SparseVector)
