import numpy as np
import pytest
from oracles import mean_field
from pyscf import ao2mo, gto, mcscf, mp, scf
from pyscf.lib.exceptions import PointGroupSymmetryError

from pyscf_mcdfci import MCDFCI, optimised_orbitals


@pytest.mark.parametrize("symmetry", [False, True])
def test_natural_orbitals_need_fewer_determinants_for_the_same_energy(symmetry):
    mf = mean_field("n2", "6-31g", symmetry)
    plain = MCDFCI(mf, frozen=2, conv_tol=1e-3).run()
    natural = MCDFCI(mf, frozen=2, conv_tol=1e-3, natural_orbitals=True).run()
    assert natural.e_tot == pytest.approx(plain.e_tot, abs=1e-3)
    assert natural.ndet < 0.8 * plain.ndet
    mc = mcscf.CASCI(mf, 16, 10)
    h1e, ecore = mc.get_h1eff(natural.mo_coeff)
    eri = ao2mo.restore(1, mc.get_h2eff(natural.mo_coeff), 16)
    dm1, dm2 = natural.make_rdm12(natural.ci, 16, 10)
    assert ecore + np.vdot(h1e, dm1) + np.vdot(eri, dm2) / 2 == pytest.approx(
        natural.e_tot, abs=1e-9
    )
    assert np.abs(dm1 - np.diag(np.diag(dm1))).max() < 5e-3


def test_natural_orbitals_need_a_mean_field():
    with pytest.raises(ValueError, match="natural_orbitals"):
        MCDFCI(natural_orbitals=True).kernel(np.eye(2), np.zeros((2,) * 4), 2, 2)


@pytest.mark.parametrize("symmetry", [False, True])
def test_optimised_orbitals_are_a_minimum_for_pyscf_too(symmetry):
    mf = mean_field("lih", "6-31g", symmetry)
    mc = optimised_orbitals(mf, 6)
    assert mc.converged
    assert mc.e_tot == pytest.approx(mcscf.CASSCF(mf, 6, 4).kernel(mc.mo_coeff)[0], abs=1e-6)
    assert mc.e_tot < mcscf.CASCI(mf, 6, 4).kernel()[0] - 1e-3


def test_optimised_orbitals_correlate_the_core_where_that_pays():
    mol = gto.M(atom="Be 0 0 0", basis="cc-pcvdz", verbose=0)
    mf = scf.RHF(mol).run()
    by_occupation = mcscf.addons.make_natural_orbitals(mp.MP2(mf).run())[1]
    plain = mcscf.CASSCF(mf, 7, 4).kernel(by_occupation)[0]
    assert optimised_orbitals(mf, 7).e_tot < plain - 1e-3


def test_optimised_orbitals_of_an_open_shell():
    with pytest.raises(PointGroupSymmetryError, match=r"norb=7 .* subgroup"):
        optimised_orbitals(mean_field("oh", "6-31g", True), 7)
    mf = mean_field("oh", "6-31g", "C2v")
    mc = optimised_orbitals(mf, 7)
    assert mc.e_tot == pytest.approx(mcscf.CASSCF(mf, 7, 9).kernel(mc.mo_coeff)[0], abs=1e-6)
    assert mc.e_tot < mf.e_tot - 0.02
