"""What follows the solve, on vectors spread over ranks. This file is also their program."""

import json
import sys

import numpy as np
from pyscf import gto, mcpdft, mcscf, mrpt, scf

from pyscf_mcdfci import MCDFCI


def results(comm):
    mol = gto.M(atom="H 0 0 0; H 0 0.1 0.9; H 0.3 0.9 1.9; H 0 0.2 3", basis="6-31g", verbose=0)
    mf = scf.RHF(mol).run(conv_tol=1e-12)

    def solver():
        return MCDFCI(mol, comm=comm, dense_limit=0, conv_tol=1e-12)

    mc = mcscf.CASCI(mf, 6, 4).set(fcisolver=solver()).run()
    integrals = mc.get_h1eff()[0], mc.get_h2eff(), 6
    ion, triplet = (solver().kernel(*integrals, nelec)[1] for nelec in ((2, 1), (3, 1)))
    averaged = mcscf.CASSCF(mf, 3, 4).set(fcisolver=solver(), conv_tol=1e-11)
    on_top = mcpdft.CASSCF(mf, "tPBE", 3, 4, grids_level=0).set(fcisolver=solver(), conv_tol=1e-11)
    return [
        mrpt.NEVPT(mc).kernel(),
        np.linalg.norm(mc.fcisolver.make_rdm123(mc.ci, 6, 4)[2]),
        np.linalg.norm(mc.fcisolver.dyson(ion, mc.ci, 6, (2, 1), (2, 2))),
        np.linalg.norm(mc.fcisolver.spin_flip_rdm1(triplet, mc.ci, 6, (2, 2))),
        np.linalg.norm(averaged.state_average_([0.5, 0.5]).run().Gradients().kernel(state=1)),
        *on_top.fix_spin_(ss=0).multi_state([0.5, 0.5], "xms").run().e_states,
    ]


def test_ranks_give_what_one_process_gives(launcher, tmp_path):
    done = launcher.run(2, __file__, tmp_path)
    assert done.returncode == 0, done.stderr
    expected = results(None)
    for rank in range(2):
        found = json.loads((tmp_path / f"{rank}.json").read_text())
        np.testing.assert_allclose(found, expected, atol=2e-6, rtol=0)


if __name__ == "__main__":
    from mpi4py import MPI

    with open(f"{sys.argv[1]}/{MPI.COMM_WORLD.rank}.json", "w") as file:
        json.dump(results(MPI.COMM_WORLD), file)
