"""Exports and entropies of a vector in shares are those of the whole."""

PROGRAM = """
import sys
import numpy as np, trexio
from mpi4py import MPI
from pyscf import gto, scf
from pyscf_mcdfci import MCDFCI, to_pyqmc, to_trexio
from pyscf_mcdfci._properties import entropies

entropies._BATCH = 8
mol = gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0.1 -0.7 0.6", verbose=0)
solver = MCDFCI(scf.RHF(mol).run(), frozen=1, dense_limit=0, comm=MPI.COMM_WORLD).run()
whole = solver.gather(solver.ci)
for method in (solver.orbital_entropies, solver.mutual_information):
    np.testing.assert_allclose(method(solver.ci, 6, 8), method(whole, 6, 8), atol=1e-12)
found = [value for value, _ in to_pyqmc(solver, ndet=20)["determinants"]]
np.testing.assert_allclose(np.abs(found), np.abs(whole.truncated(20).coefficients))
to_trexio(solver, sys.argv[1])
with trexio.File(sys.argv[1], "r", trexio.TREXIO_AUTO) as file:
    assert trexio.read_determinant_num(file) == whole.ndet
    assert abs(trexio.read_state_energy(file) - solver.e_tot) < 1e-9
"""


def test_shares_give_what_the_whole_vector_gives(launcher, tmp_path):
    done = launcher.run(2, "-m", "mpi4py", "-c", PROGRAM, tmp_path / "state.h5")
    assert done.returncode == 0, done.stderr
