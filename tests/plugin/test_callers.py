"""PySCF's methods that do algebra on ci, with sparse vectors, against its own solver."""

import functools
import pickle

import numpy as np
import pytest
from pyscf import fci, gto, mcpdft, mcscf, scf
from pyscf.grad import sacasscf

from pyscf_mcdfci import MCDFCI, SparseVector

ROTATION = np.linalg.qr(np.eye(4) + np.triu(np.full((4, 4), 0.2), 1))[0]
FORMS = {"given": {}, "rotated": {"orbitals": ROTATION}}


def molecule(stretch=0.0):
    atom = f"H 0 0 0; H 0 0.1 {0.9 + stretch}; H 0.3 0.9 1.9; H 0 0.2 3.0"
    return gto.M(atom=atom, basis="6-31g", verbose=0)


@functools.cache
def hydrogens():
    return scf.RHF(molecule()).run(conv_tol=1e-12)


def solver(mol, form, **options):
    if form is None:
        return fci.direct_spin1.FCI(mol).set(conv_tol=1e-13, **options)
    return MCDFCI(mol, **{"dense_limit": 0, "conv_tol": 1e-12, **FORMS[form], **options})


def prepared(mc, form, **options):
    mc.fcisolver = solver(mc.mol, form, **options)
    return mc.fix_spin_(ss=0, shift=0.5).set(conv_tol=1e-11)


def on_top(form, **options):
    return prepared(mcpdft.CASSCF(hydrogens(), "tPBE", 4, 4, grids_level=0), form, **options)


@functools.cache
def averaged(form):
    return prepared(mcscf.CASSCF(hydrogens(), 4, 4), form).state_average_([0.5, 0.5]).run()


@functools.cache
def multi_state(method, form):
    return on_top(form).multi_state([0.5, 0.5], method).run()


def assert_alike_but_for_sign(found, expected):
    np.testing.assert_allclose(found * np.sign(np.sum(found * expected)), expected, atol=5e-5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["lin", "xms", "cms"])
def test_multi_state_energies(method, form):
    ours, stock = multi_state(method, form), multi_state(method, None)
    np.testing.assert_allclose(ours.e_states, stock.e_states, atol=2e-6)
    assert all(isinstance(ci, SparseVector) for ci in ours.ci)
    assert len(ours.ci[0]) == len(ours.ci[1])
    overlaps = [[bra.overlap(ket) for ket in ours.ci] for bra in ours.ci]
    np.testing.assert_allclose(overlaps, np.eye(2), atol=1e-8)


@pytest.mark.parametrize("method", ["lin", "xms", "cms"])
def test_multi_state_with_truncated_vectors_runs_again_from_its_result(method):
    mc = on_top("given", conv_tol=1e-3).multi_state([0.5, 0.5], method).set(conv_tol=1e-6).run()
    np.testing.assert_allclose(mc.run().e_states, multi_state(method, None).e_states, atol=3e-3)


def test_multi_state_with_a_spin_penalty_on_truncated_vectors():
    atom = [("H", (0.2 * (n % 3), 0.3 * (n % 2), n + 0.05 * n * n)) for n in range(8)]
    mf = scf.RHF(gto.M(atom=atom, verbose=0)).run()
    energies = []
    for conv_tol in (2e-2, 1e-8):
        mc = prepared(mcpdft.CASCI(mf, "tPBE", 8, 8, grids_level=0), "given", conv_tol=conv_tol)
        energies.append(mc.multi_state([0.5, 0.5], "xms").run().e_states)
    np.testing.assert_allclose(*energies, atol=2e-2)


def test_spin_of_an_unrestricted_calculation_which_can_still_be_pickled():
    mf = scf.UHF(molecule().set(charge=1, spin=1).build()).run(conv_tol=1e-12)
    ours, stock = (mcscf.UCASCI(mf, 4, (2, 1)) for _ in range(2))
    ours.fcisolver = solver(mf.mol, "given")
    np.testing.assert_allclose(ours.run().spin_square(), stock.run().spin_square(), atol=1e-6)
    restored = pickle.loads(pickle.dumps(ours))
    assert (type(restored), restored.e_tot) == (type(stock), ours.e_tot)


def test_linearised_over_two_spins():
    energies = []
    for form in ("given", None):
        mc = mcpdft.CASSCF(hydrogens(), "tPBE", 4, 4, grids_level=0).set(conv_tol=1e-11)
        solvers = [solver(mc.mol, form, spin=0), solver(mc.mol, form, spin=2, nroots=2)]
        energies.append(mc.multi_state_mix(solvers, [1 / 3] * 3, "lin").run().e_states)
    np.testing.assert_allclose(*energies, atol=2e-6)


@pytest.mark.parametrize("form", FORMS)
def test_gradient_of_one_averaged_state(form):
    mc = averaged(form)
    expected = averaged(None).nuc_grad_method().kernel(state=1)
    for gradient in (mc.nuc_grad_method(), sacasscf.Gradients(mc)):
        np.testing.assert_allclose(gradient.kernel(state=1), expected, atol=1e-5)
        assert gradient.converged
    assert isinstance(mc.ci[0], SparseVector)
    assert isinstance(mc.fcisolver, MCDFCI)


def test_a_gradient_scanner_made_before_any_solve():
    results = []
    for form in ("given", None):
        mc = prepared(mcscf.CASSCF(hydrogens(), 4, 4), form).state_average_([0.5, 0.5])
        results.append(mc.nuc_grad_method().as_scanner(state=1)(molecule(0.05)))
    assert results[0][0] == pytest.approx(results[1][0], abs=1e-6)
    np.testing.assert_allclose(results[0][1], results[1][1], atol=1e-5)


def test_gradient_of_one_state_among_two_spins():
    gradients = []
    for form in ("given", None):
        mc = mcscf.CASSCF(hydrogens(), 4, 4).set(conv_tol=1e-11)
        solvers = [solver(mc.mol, form, spin=spin) for spin in (0, 2)]
        gradients.append(mc.state_average_mix_(solvers, [0.5, 0.5]).run().Gradients().kernel(1))
    np.testing.assert_allclose(*gradients, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_non_adiabatic_coupling(form):
    ours, stock = (averaged(each).nac_method().kernel(state=(0, 1)) for each in (form, None))
    assert_alike_but_for_sign(ours, stock)


def test_coupling_between_irreps_among_three_states():
    mf = scf.RHF(gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", verbose=0)).run(conv_tol=1e-12)
    ours, stock = (
        prepared(mcscf.CASSCF(mf, 4, 4), form).state_average_([1 / 3] * 3)
        for form in ("given", None)
    )
    # Left to itself, PySCF's solver breaks the symmetry, so it is given the same states.
    stock.mo_coeff, stock.fcisolver.e_states = ours.run().mo_coeff, ours.e_states
    stock.ci = [ci.to_dense(4, 4) for ci in ours.ci]
    found, expected = (mc.nac_method().kernel(state=(1, 2)) for mc in (ours, stock))
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_gradient_of_mcpdft():
    ours, stock = (on_top(form).run().nuc_grad_method().kernel() for form in ("given", None))
    np.testing.assert_allclose(ours, stock, atol=1e-5)


@pytest.mark.parametrize("method", ["lin", "cms"])
@pytest.mark.slow
def test_multi_state_gradients(method):
    ours, stock = (
        multi_state(method, form).nuc_grad_method().kernel(state=1) for form in ("rotated", None)
    )
    np.testing.assert_allclose(ours, stock, atol=2e-5)


@pytest.mark.slow
def test_multi_state_coupling():
    ours, stock = (
        multi_state("cms", form).nac_method().kernel(state=(0, 1)) for form in ("given", None)
    )
    assert_alike_but_for_sign(ours, stock)


def test_newton_is_refused_before_it_solves():
    records = []
    mc = prepared(mcscf.CASSCF(hydrogens(), 4, 4), "given", callback=records.append)
    with pytest.raises(NotImplementedError, match=r"plain CASSCF.*dense_limit"):
        mc.newton().run()
    assert not records
