"""Optimised orbitals under a real mpiexec: all ranks get the orbitals that one process finds."""

import pickle

import numpy as np
import pytest

PROGRAM = """
import pickle, sys
import numpy as np
from mpi4py import MPI
from pyscf_mcdfci import MCDFCI

h1e, eri = -np.eye(14, k=1) - np.eye(14, k=-1), np.zeros((14,) * 4)
np.fill_diagonal(eri, 2.0)
solver = MCDFCI(comm=MPI.COMM_WORLD, orbitals="optimised", conv_tol=0.05, dense_limit=0, verbose=0)
energy, ci = solver.kernel(h1e, eri, 14, (7, 7))
from_densities = np.vdot(h1e, solver.make_rdm1(ci, 14, (7, 7)))
from_densities += np.vdot(eri, solver.make_rdm12(ci, 14, (7, 7))[1]) / 2
again = solver.kernel(1.02 * h1e, eri, 14, (7, 7), ci0=ci)[1]
with open(f"{sys.argv[1]}/{MPI.COMM_WORLD.size}-{MPI.COMM_WORLD.rank}", "wb") as file:
    pickle.dump((energy, from_densities, ci.rotation, again.rotation), file)
"""


@pytest.mark.slow
def test_ranks_agree_on_the_orbitals(launcher, tmp_path):
    for ranks in (1, 2):
        done = launcher.run(ranks, "-c", PROGRAM, tmp_path)
        assert done.returncode == 0, done.stderr
    alone, *shared = (pickle.loads((tmp_path / n).read_bytes()) for n in ("1-0", "2-0", "2-1"))
    for energy, from_densities, rotation, again in shared:
        assert energy == pytest.approx(from_densities, abs=1e-8)
        assert energy == pytest.approx(alone[0], abs=0.05)
        assert np.array_equal(rotation, alone[2]) and np.array_equal(again, rotation)
