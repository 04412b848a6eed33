"""The integrals of MCDFCI(mf): every source, within max_memory, and at the Gamma point."""

import re
import tracemalloc

import numpy as np
import pytest
from oracles import mean_field
from pyscf import ao2mo, fci, gto, scf

from pyscf_mcdfci import MCDFCI
from pyscf_mcdfci._plugin import transformation
from pyscf_mcdfci._plugin.meanfield import active_integrals
from pyscf_mcdfci._runtime import deadline, memory


@pytest.fixture
def empty_process(monkeypatch):
    """max_memory then bounds what is allocated."""
    for module in (memory, transformation):
        monkeypatch.setattr(module, "resident_bytes", lambda: 0.0)


@pytest.mark.parametrize("source", ["molecule", "cartesian", "s1", "s4", "s8"])
def test_blocks_and_scratch_files_change_nothing(monkeypatch, empty_process, source):
    basis = {"O": "cc-pvdz", "H": "sto-3g"}
    mol = gto.M(atom="O 0 0 0; H 0 .3 1", basis=basis, spin=1, cart=source == "cartesian")
    alpha, beta = np.random.default_rng(0).normal(size=(2, mol.nao, 12))
    given = mol.intor("int2e", aosym=source) if source[0] == "s" else mol
    whole = transformation.transformed(given, [alpha, beta], None)
    monkeypatch.setattr(transformation, "_LEAST_BLOCK", 5e3)
    tight = transformation.transformed(given, [alpha, beta], 0.4 if source[0] != "s" else 0.2)
    sets = [(alpha, alpha, 8), (alpha, beta, 4), (beta, beta, 8)]
    for one, other, (left, right, fold) in zip(whole, tight, sets, strict=True):
        expected = ao2mo.restore(fold, ao2mo.kernel(mol, (left, left, right, right)), 12)
        np.testing.assert_allclose(one, expected, atol=1e-9, rtol=0)
        np.testing.assert_allclose(other, expected, atol=1e-9, rtol=0)


@pytest.fixture(scope="module")
def nearly_dependent():
    return scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.4", basis="aug-cc-pvtz", verbose=0)).run()


def test_the_memory_that_a_refusal_names_is_enough(empty_process, nearly_dependent):
    with pytest.raises(MemoryError, match="to transform the integrals") as refusal:
        active_integrals(nearly_dependent, None, None, max_memory=5)
    needed = int(re.search(r"at least (\d+) MB", str(refusal.value))[1])
    tracemalloc.start()
    try:
        active_integrals(nearly_dependent, None, None, max_memory=needed)
        assert tracemalloc.get_traced_memory()[1] < needed * 1e6 < 15e6
    finally:
        tracemalloc.stop()


def test_max_time_holds(monkeypatch, empty_process, nearly_dependent):
    monkeypatch.setattr(deadline, "_GRACE_SECONDS", 0.0)
    with pytest.raises(ValueError, match="max_time=0 is too short"):
        active_integrals(nearly_dependent, None, None, max_memory=20, max_time=0)
    assert active_integrals(mean_field("lih"), None, None, max_time=0).norb == 6


def test_a_nearly_dependent_basis(nearly_dependent):
    mf, mo = nearly_dependent, nearly_dependent.mo_coeff
    given = (mo.T @ mf.get_hcore() @ mo, ao2mo.kernel(mf._eri, mo), mo.shape[1], 2)
    assert MCDFCI().kernel(*given, ecore=mf.energy_nuc())[0] == pytest.approx(-0.97717249, abs=1e-7)
    assert MCDFCI(mf).run().e_tot == pytest.approx(-0.97717249, abs=1e-7)


def test_a_cell_at_the_gamma_point():
    from pyscf import pbc
    from pyscf.pbc import scf as periodic

    cell = pbc.gto.M(
        atom="H 0 0 0; H 0 0 0.8", a=3 * np.eye(3), basis="gth-dzv", pseudo="gth-pade", verbose=0,
        mesh=[11] * 3,
    )  # fmt: skip
    mf = periodic.RHF(cell).run()
    expected = fci.FCI(mf).kernel()[0]
    assert MCDFCI(mf).run().e_tot == pytest.approx(expected, abs=1e-8)
    assert MCDFCI(periodic.UHF(cell).run()).run().e_tot == pytest.approx(expected, abs=1e-8)
    mf._eri = None
    assert MCDFCI(mf).run().e_tot == pytest.approx(expected, abs=1e-8)
    for other in (periodic.KRHF(cell), periodic.GHF(cell), periodic.RHF(cell, kpt=[0.1, 0, 0])):
        with pytest.raises(NotImplementedError, match="Gamma point"):
            MCDFCI(other).run()


def test_a_frozen_core_needs_no_stored_integrals():
    stored = mean_field("lih")
    direct = stored.copy().set(_eri=None)
    energies = [MCDFCI(mf, frozen=1).run().e_tot for mf in (stored, direct)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-9)
