"""The solver's attributes describe one state, of the problem that was last asked about."""

import copy
import io

import numpy as np
import pytest
from oracles import active_space, hubbard, mean_field
from pyscf import gto, mcscf, scf

from pyscf_mcdfci import MCDFCI


def test_a_new_molecule_never_gets_the_old_energy():
    solver = MCDFCI(mf := mean_field("lih")).run()
    energy = solver.e_tot
    assert solver.reset(mf.mol.copy()).run().e_tot == energy
    with pytest.raises(ValueError, match="no longer that of its mean field"):
        solver.reset(gto.M(atom="Li 0 0 0; H 0 0 2", verbose=0)).run()


def test_mixed_solvers_report_all_their_states():
    mc = mcscf.CASCI(mean_field("h2o", "6-31g"), 10, 8)
    solvers = [MCDFCI(mc.mol, conv_tol=1e-3), MCDFCI(mc.mol, spin=2, nroots=2, max_steps=2)]
    mixed = mcscf.state_average_mix_(mc, solvers, [0.5, 0.25, 0.25]).run().fcisolver
    assert (mixed.converged, mixed.stop_reason) == (False, "max_steps")
    assert mixed.ndet == solvers[0].ndet + solvers[1].ndet
    for name in ("error_estimate", "spin_squares"):
        each = [getattr(solver, name) for solver in solvers]
        np.testing.assert_array_equal(getattr(mixed, name), np.hstack(each))
    np.testing.assert_allclose(mixed.pt2(), np.hstack([solver.pt2() for solver in solvers]))
    assert mixed.extrapolate().energy.shape == (3,)


def test_a_failed_solve_is_not_converged():
    solver = MCDFCI(verbose=0)
    solver.kernel(*hubbard(6, 4.0), 6, 6)
    with pytest.raises(ZeroDivisionError):
        solver.set(callback=lambda record: 1 / 0).kernel(*hubbard(6, 2.0), 6, 6)
    assert not solver.converged


def test_a_copy_is_whole():
    solver = MCDFCI(callback=print).set(stdout=io.StringIO())
    twin = copy.copy(solver)
    assert (twin.callback, twin.stdout) == (solver.callback, solver.stdout)


def test_integrals_without_a_constant_warn_on_a_mean_fields_solver():
    with pytest.warns(UserWarning, match="ecore"):
        energy = MCDFCI(mean_field("lih")).kernel(*hubbard(4, 4.0), 4, 4)[0]
    assert energy == MCDFCI().kernel(*hubbard(4, 4.0), 4, 4)[0]


def test_the_summary_goes_to_mcscfs_log_with_each_roots_spin_and_irrep():
    mc = mcscf.CASCI(mean_field("h2o", symmetry=True), 4, 4).set(stdout=io.StringIO(), verbose=3)
    mc.fcisolver = MCDFCI(mc.mol, nroots=2, wfnsym="B1", verbose=3).set(stdout=io.StringIO())
    mc.kernel()
    np.testing.assert_allclose(mc.fcisolver.spin_squares, [2, 0], atol=1e-9)
    assert mc.fcisolver.irreps == ["B1", "B1"]
    assert "S^2 = 2.0000  irrep B1" in mc.stdout.getvalue()
    assert not mc.fcisolver.stdout.getvalue()


def test_labels_without_a_molecule_give_ids():
    h1e, eri, _ = active_space("h2o", "sto-3g", 4, 4)
    orbsym = scf.hf_symm.get_orbsym((mf := mean_field("h2o", symmetry=True)).mol, mf.mo_coeff)[3:]
    solver = MCDFCI(nroots=2, orbsym=orbsym, verbose=0)
    solver.kernel(h1e, eri, 4, 4)
    assert solver.irreps == [0, 2]


@pytest.mark.parametrize("given", [True, False])
def test_a_budget_counts_as_given_whatever_its_value(given):
    mc = mcscf.CASCI(mf := mean_field("lih"), 2, 2).set(max_memory=9000)
    mc.fcisolver = MCDFCI(mf.mol, max_memory=mf.mol.max_memory if given else None)
    mc.kernel()
    expected = mf.mol.max_memory if given else pytest.approx(9000, abs=50)
    assert mc.fcisolver._asked_memory() == expected


@pytest.mark.parametrize("orbitals", ["given", "optimised"])
def test_natural_orbitals_describe_the_sparse_vector(orbitals):
    mc = mcscf.CASCI(mean_field("n2", "6-31g"), 10, 8).set(natorb=True)
    mc.fcisolver = MCDFCI(mc.mol, conv_tol=1e-3, dense_limit=0, orbitals=orbitals)
    mc.kernel()
    assert (mc.ci.rotation is None) == (orbitals == "given")
    occupations = np.diag(mc.mo_occ[3:13])
    np.testing.assert_allclose(mc.fcisolver.make_rdm1(mc.ci, 10, 8), occupations, atol=1e-6)
    h1e, ecore = mc.get_h1eff()
    energy = mc.fcisolver.energy(h1e, mc.get_h2eff(), mc.ci, 10, 8)
    assert energy + ecore == pytest.approx(mc.e_tot, abs=1e-9)


def test_natural_orbitals_can_be_made_from_a_chkfile(tmp_path):
    mf = mean_field("h2o", "6-31g")
    first = mcscf.CASSCF(mf, 4, 4).set(chkfile=str(tmp_path / "mc.chk"), chk_ci=True)
    first.set(fcisolver=MCDFCI(mf.mol, dense_limit=0)).kernel()
    second = mcscf.CASSCF(mf, 4, 4).set(fcisolver=MCDFCI(mf.mol, dense_limit=0))
    second.update_from_chk(first.chkfile)
    _, ci, occupations = second.cas_natorb()
    expected = np.diag(occupations[3:7])
    np.testing.assert_allclose(second.fcisolver.make_rdm1(ci, 4, 4), expected, atol=1e-9)


def test_casscf_never_ends_on_a_loose_solve():
    atoms = "N 0 0 0.1; H 0 0.97 -0.3; H 0.85 -0.5 -0.25; H -0.8 -0.45 -0.33"
    mc = mcscf.CASSCF(scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0)).run(), 10, 8)
    mc.set(conv_tol=1e-3, chkfile=None, fcisolver=MCDFCI(mc.mol, conv_tol=1e-9)).kernel()
    assert mc.converged
    assert mc.fcisolver.converged
    assert mc.fcisolver.error_estimate <= 1.3e-9
