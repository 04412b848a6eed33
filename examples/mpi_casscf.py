"""One CASSCF over all ranks: mpiexec -n 2 python examples/mpi_casscf.py"""

from mpi4py import MPI
from pyscf import gto, mcscf, scf

from pyscf_mcdfci import MCDFCI

comm = MPI.COMM_WORLD
# The solver is silent on all ranks but the first. PySCF's own objects have to be told.
mol = gto.M(
    atom="N 0 0 0; N 0 0 1.1", basis="6-31g", symmetry="D2h", verbose=3 if comm.rank == 0 else 0
)
mc = mcscf.CASSCF(scf.RHF(mol).run(), 6, 6)
mc.fcisolver = MCDFCI(mol, comm=comm)
mc.run()
occupations = mc.fcisolver.make_rdm1(mc.ci, mc.ncas, mc.nelecas).diagonal()  # on every rank
if comm.rank == 0:
    print("occupations", occupations.round(4))
