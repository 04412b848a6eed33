"""The sparse descent's error estimate where second order is poor, against pyscf.fci.

A step_tol of zero keeps the dense solver out.
"""

import functools

import numpy as np
import pytest
from oracles import active_space, hubbard
from pyscf import fci, gto, mcscf, scf

from pyscf_mcdfci import MCDFCI


def anderson_chain():
    h1e, eri = hubbard(8, 0, ring=False)
    h1e[0, 1] = h1e[1, 0] = -0.5
    h1e[0, 0], eri[0, 0, 0, 0] = -2, 4
    return h1e, eri


MODELS = {
    "Hubbard chain": lambda: hubbard(8, 4, ring=False),
    "Hubbard ring": lambda: hubbard(8, 8),
    "Anderson chain": anderson_chain,
    "hydrogen chain": lambda: active_space("h8_stretched", "sto-3g", 8, (4, 4))[:2],
}


@functools.cache
def model(name):
    problem = *MODELS[name](), 8, (4, 4)
    return problem, fci.direct_spin1.kernel(*problem, nroots=3, tol=1e-10, max_cycle=900)[0][0]


@pytest.mark.parametrize("conv_tol", [0.3, 0.03, 0.003])
@pytest.mark.parametrize("name", MODELS)
def test_converged_means_within_twice_conv_tol(name, conv_tol):
    problem, exact = model(name)
    solver = MCDFCI(conv_tol=conv_tol, step_tol=0, verbose=0).run(*problem)
    error = solver.e_tot - exact
    assert solver.converged
    assert error < 2 * solver.error_estimate + 1e-9 < 2 * conv_tol + 2e-9
    limit = solver.extrapolate()
    assert abs(limit.energy - exact) < 3 * limit.uncertainty + 1e-9


def test_a_square_lattice_in_its_sites_does_not_pass_for_converged():
    ring = hubbard(4, 0)[0]
    h1e = np.kron(ring, np.eye(4)) + np.kron(np.eye(4), ring)
    exact = -13.6218548  # by exact diagonalisation, in the literature
    solver = MCDFCI(conv_tol=3, callback=lambda record: record.ndet > 10000, verbose=0)
    error = solver.kernel(h1e, hubbard(16, 4)[1], 16, (8, 8))[0] - exact
    assert not solver.converged or error < 6
    assert 0.5 < solver.error_estimate / error < 3


def test_an_iron_atom_under_a_large_spin_penalty():
    mol = gto.M(atom="Fe 0 0 0", basis="sto-3g", symmetry="D2h", verbose=0)
    mc = mcscf.CASCI(scf.RHF(mol).run(), 9, (4, 4))
    problem = mc.get_h1eff()[0], mc.get_h2eff(), 9, (4, 4)
    solver = fci.addons.fix_spin_(MCDFCI(conv_tol=1e-4, verbose=0), ss=0, shift=1)
    energy, ci = solver.kernel(*problem)
    oracle = fci.addons.fix_spin_(fci.direct_spin1.FCI(), ss=0, shift=0.1)
    exact = oracle.kernel(*problem, ci0=ci, tol=1e-10, max_cycle=500)[0]
    assert energy - exact < 2 * solver.error_estimate + 1e-8 < 2.001e-4
