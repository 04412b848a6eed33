import numpy as np
import pytest
from oracles import active_space, as_dense, hubbard, mean_field
from pyscf import fci, gto, scf

from pyscf_mcdfci import MCDFCI
from pyscf_mcdfci._corrections import second_order
from pyscf_mcdfci._sector.workspace import Workspace


def full_sum(h1e, eri, norb, nelec, energy, ci):
    dense = as_dense(ci, norb, nelec).ravel()
    absorbed = fci.direct_spin1.absorb_h1e(h1e, eri, norb, nelec, 0.5)
    product = fci.direct_spin1.contract_2e(absorbed, dense, norb, nelec).ravel()
    diagonal = fci.direct_spin1.make_hdiag(h1e, eri, norb, nelec)
    outside = dense == 0
    return np.sum(product[outside] ** 2 / (energy - diagonal[outside]))


@pytest.mark.parametrize("conv_tol", [3e-3, 1e-4])
@pytest.mark.parametrize(
    ("name", "norb", "nelec"),
    [("h2o", 12, (4, 4)), ("oh", 11, (5, 4)), ("n2_stretched", 11, (5, 5))],
)
def test_pt2_is_within_a_percent_of_the_full_sum(name, norb, nelec, conv_tol):
    h1e, eri, _ = active_space(name, "6-31g", norb, nelec)
    solver = MCDFCI(conv_tol=conv_tol, verbose=0, threads=1)
    energy, ci = solver.kernel(h1e, eri, norb, nelec)
    correction = solver.pt2()
    assert correction == pytest.approx(full_sum(h1e, eri, norb, nelec, energy, ci), rel=0.01)
    assert solver.set(threads=2).pt2() == correction
    assert solver.e_tot == energy


@pytest.mark.slow
def test_pt2_in_a_large_basis_where_small_terms_carry_much_of_the_sum():
    h1e, eri, _ = active_space("h2o", "cc-pvtz", 44, (2, 2))
    solver = MCDFCI(conv_tol=1e-3, verbose=0)
    energy, ci = solver.kernel(h1e, eri, 44, 4)
    assert solver.pt2() == pytest.approx(full_sum(h1e, eri, 44, (2, 2), energy, ci), rel=0.01)


def test_pt2_of_each_root():
    h1e, eri, _ = active_space("h2o", "6-31g", 11, (4, 4))
    solver = MCDFCI(conv_tol=1e-3, nroots=3, dense_limit=0, verbose=0)
    energies, vectors = solver.kernel(h1e, eri, 11, 8)
    expected = [
        full_sum(h1e, eri, 11, (4, 4), *root) for root in zip(energies, vectors, strict=True)
    ]
    np.testing.assert_allclose(solver.pt2(), expected, rtol=0.01)


@pytest.mark.parametrize(("name", "nelec"), [("h2o", (4, 4)), ("oh", (4, 3)), ("n2", (5, 5))])
def test_extrapolation_and_estimate_against_pyscf(name, nelec):
    norb = 10 if name == "oh" else 11
    h1e, eri, _ = active_space(name, "6-31g", norb, nelec)
    exact = fci.direct_spin1.kernel(h1e, eri, norb, nelec, tol=1e-9)[0]
    solver = MCDFCI(conv_tol=3e-4, verbose=0)
    error = solver.kernel(h1e, eri, norb, nelec)[0] - exact
    assert solver.error_estimate == pytest.approx(error, rel=0.3)
    result = solver.extrapolate()
    assert abs(result.energy - exact) < min(error / 5, 3 * result.uncertainty)
    assert result.uncertainty < error


def test_estimate_counts_what_a_large_set_drops_although_tau_is_far_below_the_error():
    solver = MCDFCI(mean_field("co2", "cc-pvdz", "D2h"), tau=1e-4, conv_tol=0.03).run()
    assert solver.error_estimate == pytest.approx(-solver.pt2(), rel=0.15)


@pytest.mark.parametrize(("bohr", "conv_tol"), [(2.8, 1e-4), (3.6, 3e-4)])
def test_uncertainty_covers_a_chain_where_second_order_fails(bohr, conv_tol):
    atoms = [("H", (0, 0, bohr * n)) for n in range(10)]
    mf = scf.RHF(gto.M(atom=atoms, unit="bohr", basis="sto-6g", symmetry="D2h", verbose=0)).run()
    exact = fci.FCI(mf).set(max_cycle=500).kernel()[0]
    result = MCDFCI(mf, conv_tol=conv_tol).run().extrapolate()
    assert abs(result.energy - exact) < 3 * result.uncertainty < 10 * conv_tol


def test_an_exact_vector_needs_no_correction():
    h1e, eri, _ = active_space("h2o", "sto-3g", 4, (2, 2))
    solver = MCDFCI(verbose=0)
    energy = solver.kernel(h1e, eri, 4, 4)[0]
    assert solver.pt2() == pytest.approx(0, abs=1e-14)
    assert solver.extrapolate().energy == pytest.approx(energy, abs=1e-12)


def test_there_must_be_a_result():
    with pytest.raises(RuntimeError, match="kernel"):
        MCDFCI().pt2()


def test_extrapolation_of_roots_that_share_their_determinants():
    h1e, eri, _ = active_space("h2o", "6-31g", 10, (4, 4))
    exact = fci.direct_spin1.kernel(h1e, eri, 10, 8, nroots=4, tol=1e-9)[0]
    result = MCDFCI(nroots=4, conv_tol=3e-4, verbose=0).run(h1e, eri, 10, 8).extrapolate()
    assert np.all(np.abs(result.energy - exact) < 3 * result.uncertainty)
    assert np.all(result.uncertainty < 1e-4)


@pytest.mark.parametrize(("setting", "value"), [("_TABLE_SLOTS", 1e6), ("_MEMBERS_PER_SLICE", 500)])
def test_pt2_in_slices_for_memory_and_for_speed(monkeypatch, setting, value):
    h1e, eri, _ = active_space("h2o", "6-31g", 12, (4, 4))
    solver = MCDFCI(conv_tol=1e-4, step_tol=0, verbose=0, threads=1)
    energy, ci = solver.kernel(h1e, eri, 12, 8)
    monkeypatch.setattr(second_order, setting, value)
    monkeypatch.setattr(second_order, "_MOST_SLICES", 8)
    monkeypatch.setattr(second_order, "_LEAST_SIZE_TO_SKIP", 1000)
    assert solver.pt2() == pytest.approx(full_sum(h1e, eri, 12, (4, 4), energy, ci), rel=0.01)


def test_extrapolation_reuses_the_run_and_the_sum_of_pt2(monkeypatch):
    problem = *hubbard(8, 4, ring=False), 8, 8
    solver = MCDFCI(conv_tol=0.03, step_tol=0, verbose=0).run(*problem)
    alone = MCDFCI(conv_tol=0.03, step_tol=0, verbose=0).run(*problem).extrapolate()
    solver.pt2()
    monkeypatch.delattr(Workspace, "engine")
    assert solver.extrapolate() == alone


def test_extrapolation_without_a_trend():
    h1e, eri, _ = active_space("h2o", "6-31g", 10, (4, 4))
    exact = fci.direct_spin1.kernel(h1e, eri, 10, 8, tol=1e-9)[0]
    ci = MCDFCI(conv_tol=3e-4, step_tol=0, verbose=0).kernel(h1e, eri, 10, 8)[1]
    solver = MCDFCI(conv_tol=3e-4, step_tol=0, max_steps=0, verbose=0)
    error = solver.kernel(h1e, eri, 10, 8, ci0=ci)[0] - exact
    result = solver.extrapolate()
    assert len(result.points[0]) == 3
    assert abs(result.energy - exact) < 3 * result.uncertainty < error
