"""Problems on which a second-order estimate, a large penalty or an old vector misleads."""

import io

import numpy as np
import pytest
import scipy.linalg
from oracles import (
    anderson_chain,
    exact_levels,
    hubbard,
    mean_field,
    random_integrals,
    rayleigh_quotient,
    tight_fci,
)
from pyscf import ao2mo, fci, gto, lo, mcscf, scf

from pyscf_mcdfci import MCDFCI, load
from pyscf_mcdfci._runtime import context


def bare_space(atom, norb, nelec, basis="sto-3g", **options):
    mol = gto.M(atom=atom, basis=basis, spin=nelec[0] - nelec[1], verbose=0, **options)
    mc = mcscf.CASCI(scf.RHF(mol).run(), norb, nelec)
    return mc.get_h1eff()[0], mc.get_h2eff(), norb, nelec


def logged(solver):
    return solver.set(verbose=3, stdout=io.StringIO())


@pytest.mark.parametrize("conv_tol", [1e-8, 1e-3])
@pytest.mark.parametrize("nroots", [1, 3])
def test_an_impurity_in_its_site_basis(nroots, conv_tol):
    solver = MCDFCI(nroots=nroots, conv_tol=conv_tol, verbose=0)
    energies, _ = solver.kernel(*anderson_chain(), 8, (4, 4))
    exact = [-10.24739991, -10.11955792, -9.48656965][:nroots]
    np.testing.assert_allclose(energies, exact, atol=2 * conv_tol)
    assert solver.converged


def test_a_witness_finds_that_state_where_the_space_is_too_large_to_check(as_if_large):
    solver = MCDFCI(conv_tol=1e-4, verbose=0)
    assert solver.kernel(*anderson_chain(), 8, (4, 4))[0] == pytest.approx(-10.24739991, abs=2e-4)


def test_stretched_water_in_localised_orbitals_does_not_end_as_a_triplet(as_if_large):
    mol = gto.M(atom="O 0 0 0; H 0 1.514 1.174; H 0 -1.514 1.174", basis="6-31g", verbose=0)
    mc = mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-11), 11, 8)
    exact, orbitals = mc.kernel()[0], mc.mo_coeff.copy()
    orbitals[:, 1:12] = lo.Boys(mol, lo.cholesky_mos(orbitals[:, 1:12])).kernel()
    mc.fcisolver, mc.ci = MCDFCI(mol, conv_tol=3e-3, step_tol=0), None
    assert mc.kernel(orbitals)[0] == pytest.approx(exact, abs=6e-3)


def test_a_lattice_in_its_site_basis_is_not_called_converged():
    ring = hubbard(4, 0.0)[0]
    hopping = np.kron(ring, np.eye(4)) + np.kron(np.eye(4), ring)
    solver = logged(MCDFCI(conv_tol=3, callback=lambda record: record.ndet > 40000))
    error = solver.kernel(hopping, hubbard(16, 4.0)[1], 16, (8, 8))[0] + 13.6218548
    assert not solver.converged or error < 6
    assert error / 2 < solver.error_estimate < 3 * error
    assert 'orbitals="optimised"' in solver.stdout.getvalue()


def test_the_size_of_the_shift_changes_nothing():
    space = bare_space("Co", 9, (5, 4), symmetry="D2h")
    energies = {
        fci.addons.fix_spin_(MCDFCI(verbose=0), shift=shift, ss=0.75).kernel(*space)[0]
        for shift in (1e-3, 0.2, 5)
    }
    assert len(energies) == 1
    assert energies.pop() == pytest.approx(-26.98122291, abs=1e-6)


def test_a_tiny_rotation_hides_no_root():
    mol = gto.M(atom="Sc 0 0 0; Sc 0 0 2.6", basis="sto-3g", symmetry="D2h", verbose=0)
    mf = scf.RHF(mol).run()
    weights = np.sum(mf.mo_coeff[mol.search_ao_label("3d")] ** 2, axis=0)
    mc = mcscf.CASCI(mf, 10, (3, 3))
    mc.mo_coeff = mc.sort_mo(np.sort(np.argsort(-weights)[:10]), base=0)
    h1e, eri = mc.get_h1eff()[0], mc.get_h2eff()
    generator = np.random.default_rng(0).normal(scale=1e-7, size=(10, 10))
    u = scipy.linalg.expm(generator - generator.T)
    solver = MCDFCI(nroots=5, verbose=0)
    turned = solver.kernel(u.T @ h1e @ u, ao2mo.incore.full(eri, u), 10, (3, 3))[0]
    np.testing.assert_allclose(turned, solver.kernel(h1e, eri, 10, (3, 3))[0], atol=2e-8)
    assert np.all(turned < fci.direct_spin1.kernel(h1e, eri, 10, (3, 3), nroots=5)[0] + 2e-8)


def test_a_tightened_start_is_as_right_as_a_cold_one():
    mol = gto.M(atom="O 0 0 0; H 0 2.271 1.761; H 0 -2.271 1.761", basis="6-31g", verbose=0)
    mc = mcscf.CASCI(scf.RHF(mol).run(), 8, 8)
    mc.mo_coeff = mc.mo_coeff.copy()
    mc.mo_coeff[:, 1:9] = lo.cholesky_mos(mc.mo_coeff[:, 1:9])
    space = mc.get_h1eff()[0], mc.get_h2eff(), 8, (4, 4)
    solver = MCDFCI(nroots=2, verbose=0)
    tight = solver.kernel(*space, tol=1e-7, ci0=solver.kernel(*space, tol=3e-3)[1])[0]
    np.testing.assert_allclose(tight, solver.kernel(*space, nroots=6)[0][:2], atol=2e-7)


def test_a_warm_start_keeps_its_spin_past_a_crossing():
    h1e = np.diag([-0.3, 0, 0.3]) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1))
    solver, ci = fci.addons.fix_spin_(MCDFCI(verbose=0), shift=1e-3, ss=0.75), None
    for exchange in np.arange(0.03, 0.0701, 0.002):
        eri = hubbard(3, 0.5)[1]
        for p, q in [(0, 1), (0, 2), (1, 2)]:
            eri[p, q, p, q] = eri[p, q, q, p] = eri[q, p, p, q] = eri[q, p, q, p] = exchange
        ci = solver.kernel(h1e, eri, 3, (2, 1), ci0=ci)[1]
        assert fci.spin_square(ci, 3, (2, 1))[0] == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("nelec", "ss", "lowest"), [((5, 1), 2, 6), ((3, 2), 0, 0.75), ((3, 3), 1, 0), ((3, 3), 20, 0)]
)
def test_a_spin_that_cannot_be_gives_the_lowest_that_can(nelec, ss, lowest):
    h1e, eri = random_integrals(6, 1)
    solver = logged(fci.addons.fix_spin_(MCDFCI(), ss=ss))
    energy, ci = solver.kernel(h1e, eri, 6, nelec)
    assert fci.spin_square(ci, 6, nelec)[0] == pytest.approx(lowest, abs=1e-8)
    assert np.abs(exact_levels(h1e, eri, 6, nelec) - energy).min() < 1e-8
    assert f"WARN: MCDFCI: fix_spin_ got ss={ss}" in solver.stdout.getvalue()


def test_falling_back_to_other_spins_warns():
    solver = logged(fci.addons.fix_spin_(MCDFCI(), ss=0))
    solver.kernel(*hubbard(4, 4.0), 4, (2, 2), nroots=21)
    assert "fewer than 21 states" in solver.stdout.getvalue()
    np.testing.assert_allclose(np.sort(solver.spin_squares), [0] * 20 + [6], atol=1e-8)


def test_many_roots_of_a_high_spin_in_an_f_shell():
    mol = gto.M(atom="Eu", charge=3, basis="crenbl", ecp="crenbl", spin=2, verbose=0)
    mf = scf.RHF(mol)
    orbitals = scipy.linalg.eigh(mf.get_hcore(), mf.get_ovlp())[1]
    weights = np.sum(orbitals[mol.search_ao_label("f")] ** 2, axis=0)
    shell = orbitals[:, np.flatnonzero(weights > 0.1)[:7]]
    solver = fci.addons.fix_spin_(MCDFCI(nroots=40, verbose=0), shift=0.5, ss=2)
    energies = solver.kernel(shell.T @ mf.get_hcore() @ shell, ao2mo.full(mol, shell), 7, (4, 2))[0]
    assert energies[-1] == pytest.approx(-24.67591134, abs=1e-6)
    np.testing.assert_allclose(solver.spin_squares, 2, atol=1e-5)


@pytest.mark.parametrize("limit", [1e7, 0], ids=["dense", "sparse"])
def test_the_energy_leaves_the_penalty_out(limit):
    mc = mcscf.CASCI(mean_field("n2_stretched", "6-31g"), 9, 8)
    mc.fcisolver = MCDFCI(mc.mol, conv_tol=3e-3, dense_limit=limit)
    mc.fix_spin_(ss=0, shift=1).run()
    h1e, ecore = mc.get_h1eff()
    energy = mc.fcisolver.energy(h1e, mc.get_h2eff(), mc.ci, 9, 8)
    dense = mc.ci.to_dense(9, 8) if limit == 0 else mc.ci
    assert energy == pytest.approx(fci.direct_spin1.energy(h1e, mc.get_h2eff(), dense, 9, (4, 4)))
    assert mc.e_tot == pytest.approx(energy + ecore, abs=1e-9)


def mixed_core_and_valence(n):
    h1e, eri, norb, _ = bare_space("N 0 0 0; N 0 0 3", n + 1, (7, 7))
    h1e, eri = h1e[:n, :n], ao2mo.restore(1, eri, norb)[:n, :n, :n, :n]
    u = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    return (h1e, eri), (u.T @ h1e @ u, ao2mo.incore.full(eri, u))


def test_a_run_in_badly_mixed_orbitals_saves_on_its_way_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(context, "_LEAST_SAVE_INTERVAL", 0)
    monkeypatch.setattr(context, "_WORK_PER_SAVE", 0)
    (plain, mixed), path, seen = mixed_core_and_valence(9), tmp_path / "run.chk", []
    solver = MCDFCI(chkfile=path, max_steps=18, verbose=0)
    solver.callback = lambda record: seen.append(load(path)) if path.exists() else None
    solver.kernel(*mixed, 9, (5, 4))
    assert solver.stop_reason == "max_steps" and len(seen) >= 2
    for checkpoint in seen:
        energy = rayleigh_quotient(*mixed, checkpoint.ci, 9, (5, 4))
        assert energy == pytest.approx(checkpoint.e_tot, abs=1e-10)
    hurried = MCDFCI(max_time=0, verbose=0)
    assert hurried.kernel(*mixed, 9, (5, 4), ci0=load(path))[0] < solver.e_tot - 1e-9
    energy, _ = MCDFCI(verbose=0).kernel(*mixed, 9, (5, 4), ci0=load(path))
    assert energy == pytest.approx(tight_fci(*plain, 9, (5, 4), nroots=4)[0][0], abs=2e-8)


@pytest.mark.parametrize("limit", [1e7, 0], ids=["dense", "sparse"])
def test_orbitals_that_mix_core_and_valence_do_not_stall_the_solver(limit):
    (h1e, eri), mixed = mixed_core_and_valence(7)
    solver = MCDFCI(nroots=3, dense_limit=limit, max_steps=150, verbose=0)
    energies, roots = solver.kernel(*mixed, 7, (4, 3))
    assert solver.converged
    np.testing.assert_allclose(energies, exact_levels(h1e, eri, 7, (4, 3))[:3], atol=2e-8)
    assert getattr(roots[2], "rotation", None) is None
    assert rayleigh_quotient(*mixed, roots[2], 7, (4, 3)) == pytest.approx(energies[2], abs=1e-10)
