"""The eight ways in which a solver can give PySCF wrong results without an error."""

import io

import numpy as np
import pytest
from oracles import active_space, as_dense, exact_levels, hubbard, mean_field
from pyscf import ao2mo, fci, gto, mcscf, scf

from pyscf_mcdfci import MCDFCI, SparseVector


@pytest.fixture(params=[10**7, 0], ids=["dense", "sparse"])
def limit(request):
    return request.param


def swapped(mc, limit, **options):
    return mc.set(fcisolver=MCDFCI(mc.mol, dense_limit=limit, **options), chkfile=None)


def energy_of_stored_vector(mc):
    """What `mc.ci` is worth in `mc.mo_coeff`, whatever `mc.e_tot` says."""
    h1e, ecore = mc.get_h1eff()
    ci = as_dense(mc.ci, mc.ncas, mc.nelecas)
    return ecore + fci.direct_spin1.energy(h1e, mc.get_h2eff(), ci, mc.ncas, mc.nelecas)


@pytest.mark.parametrize("ss", [None, 0, 2, 6])
@pytest.mark.parametrize(("limit", "shift"), [(10**7, 0.2), (0, 1e-3)])
def test_fix_spin_gives_the_spin_asked_for_whatever_the_shift(limit, ss, shift):
    h1e, eri, ecore = active_space("o2", "sto-3g", 6, 8)
    solver = fci.addons.fix_spin_(MCDFCI(dense_limit=limit), shift=shift, ss=ss)
    energy, ci = solver.kernel(h1e, eri, 6, (4, 4), ecore=ecore)
    levels, states = fci.direct_spin1.FCI().kernel(h1e, eri, 6, (4, 4), nroots=225, ecore=ecore)
    spins = np.array([fci.spin_op.spin_square0(state, 6, (4, 4))[0] for state in states])
    assert energy == pytest.approx(levels[np.abs(spins - (ss or 0)) < 1e-6][0], abs=1e-7)
    dense = as_dense(ci, 6, (4, 4))
    assert fci.spin_op.spin_square0(dense, 6, (4, 4))[0] == pytest.approx(ss or 0, abs=1e-6)


def test_natural_orbitals_keep_the_vector_when_an_orbital_is_empty(limit):
    mc = swapped(mcscf.CASSCF(mean_field("lih", "6-31g"), 4, (2, 0), ncore=1), limit)
    mc.run(natorb=True)
    assert np.linalg.eigvalsh(mc.fcisolver.make_rdm1(mc.ci, 4, (2, 0)))[0] < 1e-2
    assert energy_of_stored_vector(mc) == pytest.approx(mc.e_tot, abs=1e-6)


def test_natural_orbitals_keep_the_vector_of_a_model_hamiltonian(limit):
    h1e, eri = hubbard(6, 4.0, ring=False)
    mol = gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = 6, True
    mf = scf.RHF(mol)
    mf.get_hcore, mf.get_ovlp = lambda *_: h1e, lambda *_: np.eye(6)
    mf._eri = ao2mo.restore(8, eri, 6)
    mc = swapped(mcscf.CASCI(mf.run(init_guess="1e"), 6, 6), limit).run(natorb=True)
    assert mc.e_tot == pytest.approx(exact_levels(h1e, eri, 6, (3, 3))[0], abs=1e-7)
    assert energy_of_stored_vector(mc) == pytest.approx(mc.e_tot, abs=1e-7)


def test_a_foreign_sparse_vector_gets_a_rotation():
    solver = MCDFCI(dense_limit=0)
    solver.kernel(*hubbard(4, 4.0), 4, 4)
    foreign = SparseVector.from_determinants([[0, 1]], [[0, 2]], [1.0], 4)
    u = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    turned = solver.transform_ci_for_orbital_rotation(foreign, 4, 4, u)
    expected = fci.addons.transform_ci(foreign.to_dense(4, 4), (2, 2), u)
    assert turned.ndet == 1
    np.testing.assert_allclose(turned.to_dense(4, 4), expected, atol=1e-12)


def test_no_method_goes_through_a_state_wrapper(limit):
    mc = swapped(mcscf.CASSCF(mean_field("h2o"), 4, 4), limit).state_average_([0.25, 0.75])
    (h1e, ecore), eri = mc.get_h1eff(), mc.get_h2eff()
    average, ci = mc.fcisolver.approx_kernel(h1e, eri, 4, (2, 2), ecore=ecore)
    levels = exact_levels(h1e, eri, 4, (2, 2))[:2] + ecore
    assert average == pytest.approx(levels @ [0.25, 0.75], abs=1e-7)
    each = [fci.direct_spin1.make_rdm12(as_dense(c, 4, 4), 4, 4)[1] for c in ci]
    np.testing.assert_allclose(
        mc.fcisolver.make_rdm2(ci, 4, 4), 0.25 * each[0] + 0.75 * each[1], atol=1e-10
    )
    np.testing.assert_allclose(mc.fcisolver.states_spin_square(ci, 4, 4)[0], [0, 2], atol=1e-7)


def test_stale_orbital_labels_raise_and_the_remedy_works(limit):
    mf = mean_field("h2o", "6-31g", True)
    mc = swapped(mcscf.CASCI(mf, 4, 4), limit).run()
    other = mc.sort_mo([3, 5, 7, 9], mf.mo_coeff)
    with pytest.raises(ValueError, match=r"fcisolver\.orbsym = None"):
        mc.kernel(other)
    mc.fcisolver.orbsym = None
    assert mc.kernel(other)[0] == pytest.approx(mcscf.CASCI(mf, 4, 4).kernel(other)[0], abs=1e-7)


def test_sigma_is_not_merged_with_delta(limit):
    mf = mean_field("o2", "sto-3g", True)
    found = {}
    for irrep in ("A1g", "E2gx"):
        found[irrep] = swapped(mcscf.CASCI(mf, 6, (4, 4)), limit).run(wfnsym=irrep).e_tot
        stock = mcscf.CASCI(mf, 6, (4, 4)).run(wfnsym=irrep).e_tot
        assert found[irrep] == pytest.approx(stock, abs=1e-7)
    assert found["A1g"] > found["E2gx"] + 0.01


@pytest.mark.parametrize("mixed", [False, True])
def test_a_short_stop_is_logged_where_pyscf_would_hide_it(mixed):
    mf = mean_field("n2", "6-31g")
    mc = mcscf.CASSCF(mf, 8, 8).set(max_cycle_macro=1, verbose=2, stdout=io.StringIO())
    solvers = [MCDFCI(mf.mol, spin=spin, max_steps=1) for spin in (0, 2)]
    mc.fcisolver = solvers[0].set(stdout=mc.stdout)
    if mixed:
        mcscf.state_average_mix_(mc, solvers, [0.5, 0.5])
    mc.mc2step()
    assert not solvers[0].converged
    assert "MCDFCI not converged (max_steps)" in mc.stdout.getvalue()


def test_the_start_does_not_decide_the_state(limit):
    h1e, eri, _ = active_space("o2", "sto-3g", 6, 8)
    levels, states = fci.direct_spin1.FCI().kernel(h1e, eri, 6, (4, 4), nroots=4)
    solver = MCDFCI(dense_limit=limit)
    energy, ci = solver.kernel(h1e, eri, 6, (4, 4), ci0=states[3])
    assert energy == pytest.approx(levels[0], abs=1e-7)
    assert solver.spin_square(ci, 6, (4, 4))[0] == pytest.approx(2, abs=1e-6)
    np.testing.assert_allclose(solver.kernel(h1e, eri, 6, (4, 4), nroots=4)[0], levels, atol=1e-7)


def test_truncation_noise_does_not_keep_casscf_from_converging():
    mf = mean_field("n2", "6-31g", True)
    exact = mcscf.CASSCF(mf, 8, 10).run()
    mc = swapped(mcscf.CASSCF(mf, 8, 10), 0, conv_tol=1e-4).run()
    assert mc.converged
    assert -1e-7 < mc.e_tot - exact.e_tot < 2e-4
    assert energy_of_stored_vector(mc) == pytest.approx(mc.e_tot, abs=1e-7)


def test_active_rotations_move_a_truncated_energy_by_less_than_conv_tol():
    h1e, eri, _ = active_space("n2", "6-31g", 9, 8)
    exact = fci.direct_spin1.kernel(h1e, eri, 9, 8)[0]
    u = np.linalg.qr(np.eye(9) + 0.05 * np.random.default_rng(0).normal(size=(9, 9)))[0]
    for integrals in ((h1e, eri), (u.T @ h1e @ u, ao2mo.incore.full(eri, u))):
        solver = MCDFCI(conv_tol=1e-3, dense_limit=0)
        assert -1e-9 < solver.kernel(*integrals, 9, 8)[0] - exact < 1.5e-3
        assert solver.ndet < 126**2 / 2
