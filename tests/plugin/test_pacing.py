"""One-step CASSCF on a truncated vector: loose while the orbitals move, exact at the end."""

import numpy as np
import pytest
from oracles import mean_field
from pyscf import ao2mo, mcscf

from pyscf_mcdfci import MCDFCI
from pyscf_mcdfci._plugin import pacing

NORB, NELEC, CONV_TOL = 12, 10, 2e-5


def casscf(**options):
    mf = mean_field("n2", "6-31g", True)
    mc = mcscf.CASSCF(mf, NORB, NELEC).set(**options)
    mc.fcisolver = MCDFCI(mf.mol, conv_tol=CONV_TOL, dense_limit=0)
    return mc


@pytest.fixture(autouse=True)
def pace_small_vectors(monkeypatch):
    monkeypatch.setattr(pacing, "_LEAST_PACED", 2000)


def test_casscf_ends_within_conv_tol_of_the_exact_energy_in_its_orbitals():
    mc, errors = casscf(), []
    mc.callback = lambda _: errors.append(mc.fcisolver.error_estimate)
    mc.kernel()
    assert mc.converged
    assert mc.fcisolver.converged
    assert max(errors) > 3 * CONV_TOL
    assert mc.fcisolver.history[-1].step == 0
    exact = mcscf.CASCI(mc._scf, NORB, NELEC).kernel(mc.mo_coeff)[0]
    assert 0 < mc.e_tot - exact < 2 * CONV_TOL
    h1e, ecore = mc.get_h1eff()
    dm1, dm2 = MCDFCI().make_rdm12(mc.ci, NORB, NELEC)
    eri = ao2mo.restore(1, mc.get_h2eff(), NORB)
    assert ecore + np.vdot(h1e, dm1) + np.vdot(eri, dm2) / 2 == pytest.approx(mc.e_tot, abs=1e-9)


def test_a_loose_result_says_so_and_is_not_inherited():
    mc = casscf(max_cycle_macro=1).run()
    solver = mc.fcisolver
    assert not solver.converged
    assert solver.error_estimate > CONV_TOL
    h1e, ecore = mc.get_h1eff()
    solver.kernel(h1e, mc.get_h2eff(), NORB, NELEC, ci0=mc.ci, ecore=ecore)
    assert solver.converged
    assert solver.error_estimate < CONV_TOL
