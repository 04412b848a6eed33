"""Scans of a prepared object, against PySCF with its own solver at each geometry."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from scipy.spatial.transform import Rotation

from pyscf_mcdfci import MCDFCI, scan

NITROGEN = [f"N 0 0 0; N 0 0 {distance}" for distance in (1.3, 1.1, 1.6)]
HYDRIDE = [f"Li 0 0 0; H 0 0 {distance}" for distance in (1.6, 1.9, 2.3)]


def mean_field(atom, **options):
    return scf.RHF(gto.M(atom=atom, verbose=0, **options)).run(conv_tol=1e-12)


def sigma_casscf(atom):
    mc = mcscf.CASSCF(mean_field(atom, basis="6-31g", symmetry="C2v"), 3, 2).set(conv_tol=1e-10)
    mc.mo_coeff = mc.sort_mo_by_irrep({"A1": 3})
    return mc


@pytest.mark.parametrize("symmetry", [False, True])
def test_casci_with_several_roots_leaves_the_object_alone(symmetry):
    mc = mcscf.CASCI(mean_field(NITROGEN[1], symmetry=symmetry), 6, 6)
    solver, orbitals = mc.fcisolver, mc.mo_coeff.copy()
    table = scan(mc, NITROGEN, nroots=2)
    for atom, energies in zip(NITROGEN, table.energies, strict=True):
        own = mcscf.CASCI(mean_field(atom), 6, 6)
        own.fcisolver.nroots = 6
        np.testing.assert_allclose(energies, own.run().e_tot[:2], atol=2e-6)
    np.testing.assert_allclose(table.spin_squares, [[0, 2]] * 3, atol=1e-5)
    assert mc.fcisolver is solver and mc.ci is None and np.array_equal(mc.mo_coeff, orbitals)


def test_chosen_orbitals_stay_active_when_they_change_places():
    """N2's highest sigma and pi orbitals do, in this basis."""

    def pi_space(atom):
        mc = mcscf.CASCI(mean_field(atom, symmetry="D2h"), 4, 4)
        pi = dict.fromkeys(["B2u", "B3u", "B2g", "B3g"], 1)
        mc.mo_coeff = mc.sort_mo_by_irrep(pi, {"Ag": 3, "B1u": 2})
        return mc

    chosen = pi_space(NITROGEN[1])
    mc = mcscf.CASCI(mean_field(NITROGEN[1]), 4, 4).set(mo_coeff=np.array(chosen.mo_coeff))
    expected = [pi_space(atom).run().e_tot for atom in NITROGEN]
    np.testing.assert_allclose(scan(mc, NITROGEN).energies, expected, atol=2e-6)


@pytest.mark.parametrize("cart", [False, True])
def test_the_active_space_turns_with_the_molecule(cart):
    atom = "O 0 0 0; H 0 0.8 0.6; H 0.1 -0.7 0.6"
    mc = mcscf.CASCI(mean_field(atom, basis="6-31g*", cart=cart), 4, 4)
    mc.mo_coeff = mc.mo_coeff.copy()
    mc.mo_coeff[:, 6:9] = mc.mo_coeff[:, 6:9] @ Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    turned = Rotation.from_rotvec([1.0, -2.0, 0.5]).apply(mc.mol.atom_coords("Angstrom")) + 1
    assert scan(mc, [turned]).energies[0] == pytest.approx(mc.run().e_tot, abs=1e-6)


@pytest.fixture(scope="module")
def averaged():
    def levels(atom):
        mc = sigma_casscf(atom).set(wfnsym="A1").fix_spin_(ss=0)
        return mc.state_average_([0.5, 0.5]).run().e_states

    return np.array([levels(atom) for atom in HYDRIDE])


def test_casscf_averages_over_its_roots_and_goes_on_from_a_folder(averaged, tmp_path):
    options = {"nroots": 2, "ss": 0, "wfnsym": "A1", "folder": tmp_path}
    first = scan(sigma_casscf(HYDRIDE[0]), HYDRIDE[:2], **options)
    table = scan(sigma_casscf(HYDRIDE[0]), HYDRIDE, **options)
    assert table[:2] == first[:]
    np.testing.assert_allclose(table.energies, averaged, atol=1e-5)
    assert table[2].irrep == ("A1", "A1")


def test_the_objects_own_states_on_an_executor(averaged):
    mc = sigma_casscf(HYDRIDE[0])
    mc.fcisolver = MCDFCI(mc.mol, wfnsym="A1")
    mc.fix_spin_(ss=0).state_average_([0.5, 0.5]).run()
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_allclose(scan(mc, HYDRIDE, executor=pool).energies, averaged, atol=1e-5)


def test_a_mix_of_solvers_with_density_fitting():
    def mixed(atom):
        mc = mcscf.CASSCF(mean_field(atom).density_fit().run(), 2, 2).set(conv_tol=1e-10)
        solvers = [fci.direct_spin0.FCI(mc.mol), fci.direct_spin1.FCI(mc.mol).set(spin=2)]
        return mcscf.state_average_mix(mc, solvers, [0.5, 0.5])

    table = scan(mixed(HYDRIDE[0]), HYDRIDE[1:2])
    np.testing.assert_allclose(table.energies[0], mixed(HYDRIDE[1]).run().e_states, atol=1e-5)
    np.testing.assert_allclose(table.spin_squares, [[0, 2]], atol=1e-6)


def test_one_excited_state():
    def excited(atom):
        return mcscf.CASCI(mean_field(atom), 2, 2).state_specific_(2)

    table = scan(excited(HYDRIDE[0]), HYDRIDE[1:2])
    assert table.energies[0] == pytest.approx(excited(HYDRIDE[1]).run().e_tot, abs=1e-6)


def test_a_mean_field_that_does_not_converge_is_tried_again():
    mc = mcscf.CASCI(mean_field(HYDRIDE[0]).set(max_cycle=1), 2, 2)
    expected = mcscf.CASCI(mean_field(HYDRIDE[2]), 2, 2).run().e_tot
    assert scan(mc, HYDRIDE[2:]).energies[0] == pytest.approx(expected, abs=1e-6)


def test_a_mean_field_that_never_converges_is_a_failure():
    mc = mcscf.CASCI(mean_field(HYDRIDE[0]).set(conv_tol=0, conv_tol_grad=0), 2, 2)
    (point,) = scan(mc, HYDRIDE[2:], nroots=2)
    assert "mean field did not converge" in point.failure
    assert np.isnan(point.energy).tolist() == [True, True]


@pytest.mark.parametrize(
    ("geometry", "options", "words"),
    [
        ("H 0 0 0; Li 0 0 1.6", {}, "same atoms"),
        (HYDRIDE[0], {"frozen": 1}, "frozen is for"),
        (HYDRIDE[0], {"nroots": 3}, "set up for 2"),
        (HYDRIDE[0], {"ss": -1}, "ss=-1"),
    ],
)
def test_what_would_spoil_every_point_raises_first(geometry, options, words):
    mc = mcscf.CASSCF(mean_field(HYDRIDE[0]), 2, 2).state_average_([0.5, 0.5])
    with pytest.raises(ValueError, match=words):
        scan(mc, [geometry], **options)
