"""PyQMC's wave function has the values of the state in space."""

import pickle

import numpy as np
import pytest
from calculations import KINDS, dense, vector_of
from pyscf import fci

from pyscf_mcdfci import to_pyqmc

pyqmc = pytest.importorskip("pyqmc.api")


def amplitude(case, positions):
    """From the dense vector in the caller's orbitals."""
    ncore, norb = case.cores.shape[1], case.actives.shape[1]
    values = case.mc.mol.eval_gto("GTOval", positions) @ np.hstack([case.cores, case.actives])
    minors = []
    for electrons, count in zip(np.split(values, [ncore + case.nelec[0]]), case.nelec, strict=True):
        strings = fci.cistring.gen_occslst(range(norb), count)
        minors.append([np.linalg.det(electrons[:, [*range(ncore), *ncore + s]]) for s in strings])
    return minors[0] @ vector_of(case) @ minors[1]


@pytest.mark.parametrize("kind", KINDS)
def test_values_in_space(kind):
    case = kind()
    arguments = pickle.loads(pickle.dumps(to_pyqmc(case.mc, root=case.root)))
    np.random.seed(0)
    walkers = pyqmc.initial_guess(arguments["mol"], 4)
    signs, logarithms = pyqmc.Slater(**arguments).recompute(walkers)
    expected = [amplitude(case, positions) for positions in walkers.configs]
    np.testing.assert_allclose(signs * np.exp(logarithms), expected, rtol=1e-8)


def test_a_truncated_state_with_a_jastrow_factor():
    mol, mf, mc, determinants = to_pyqmc(dense().mc, ndet=2).values()
    wf, _ = pyqmc.generate_wf(mol, mf, mc=mc, slater_kws={"determinants": determinants})
    largest = np.sort(np.abs(dense().mc.ci).ravel())[:-3:-1]
    found = np.abs(wf.parameters["wf1det_coeff"])
    np.testing.assert_allclose(found, largest / np.linalg.norm(largest))
