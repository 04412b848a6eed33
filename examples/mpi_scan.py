"""A scan with one point on each rank: mpiexec -n 3 python -m mpi4py.futures examples/mpi_scan.py

The first rank only hands out the points.
"""

from mpi4py.futures import MPIPoolExecutor
from pyscf import gto

from pyscf_mcdfci import scan

if __name__ == "__main__":
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="6-31g", symmetry="C2v", verbose=0)
    geometries = [f"Li 0 0 0; H 0 0 {distance}" for distance in (1.2, 1.6, 2.0, 3.0)]
    with MPIPoolExecutor() as executor:
        print(scan(mol, geometries, executor=executor, folder="lih-scan", conv_tol=1e-6))
