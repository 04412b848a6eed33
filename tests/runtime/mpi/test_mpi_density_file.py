"""--rdm under mpiexec."""

import h5py
import numpy as np
from oracles import dense_hamiltonian, random_integrals
from pyscf import fci
from pyscf.tools import fcidump


def test_two_ranks_write_one_file(launcher, tmp_path):
    h1e, eri = random_integrals(6, 0)
    fcidump.from_integrals(str(tmp_path / "dump"), h1e, eri, 6, (3, 2))
    flags = ["--mpi", "dump", "--nroots", "2", "--rdm", "2", "--output", "rdm.h5"]
    done = launcher.run(2, "-m", "pyscf_mcdfci", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    vectors = np.linalg.eigh(dense_hamiltonian(h1e, eri, 6, (3, 2)))[1].T[:2].copy()
    with h5py.File(tmp_path / "rdm.h5") as file:
        expected = [fci.direct_spin1.make_rdm12(vector, 6, (3, 2))[1] for vector in vectors]
        np.testing.assert_allclose(file["rdm2"], expected, atol=2e-4)
    assert done.stdout.count("Natural occupations") == 2
