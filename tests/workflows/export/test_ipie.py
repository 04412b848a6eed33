"""ipie's own variational energy of the trial is ours, and its walkers see the same state."""

import numpy as np
import pytest
from calculations import KINDS, dense, excited_root, truncated_energy, vector_of
from pyscf import fci

from pyscf_mcdfci import to_ipie

System = pytest.importorskip("ipie.systems.generic").Generic


def variational_energy(trial):
    return np.real(trial.calculate_energy(System(trial.nelec), trial.hamiltonian)[0]).item()


@pytest.mark.parametrize("kind", KINDS)
def test_the_variational_energy(kind):
    case = kind()
    trial = to_ipie(case.mc, root=case.root)
    assert variational_energy(trial) == pytest.approx(case.energy, abs=1e-8)


@pytest.mark.parametrize("ndet", [1, 2])
def test_a_truncated_trial(ndet):
    trial = to_ipie(dense().mc, ndet)
    assert trial.num_dets == ndet
    assert variational_energy(trial) == pytest.approx(truncated_energy(dense().mc, ndet), abs=1e-8)


@pytest.mark.slow  # ipie compiles its kernels first
def test_the_overlap_with_a_walker():
    from ipie.qmc.afqmc import AFQMC

    case = excited_root()
    trial = to_ipie(case.mc, root=case.root)
    walkers = AFQMC.build(trial.nelec, trial.hamiltonian, trial, num_walkers=1, verbose=0).walkers
    alpha, beta = np.random.default_rng(0).normal(size=(2, 7, 5))
    walkers.phia[0], walkers.phib[0] = alpha, beta
    rows = [[0, 1, 2, *(3 + string)] for string in fci.cistring.gen_occslst(range(4), 2)]
    expected = np.linalg.det(alpha[rows]) @ vector_of(case) @ np.linalg.det(beta[rows])
    assert trial.calc_overlap(walkers)[0] == pytest.approx(expected)
