"""The CASSCF bond length of N2, from analytic gradients. Needs `pip install geometric`."""

import numpy as np
from pyscf import gto, mcscf, scf
from pyscf.geomopt.geometric_solver import optimize

from pyscf_mcdfci import MCDFCI

mol = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", symmetry=True, verbose=2)
mc = mcscf.CASSCF(scf.RHF(mol).run(), 6, 6)
mc.fcisolver = MCDFCI(mol)

first, second = optimize(mc).atom_coords(unit="Angstrom")
length = np.linalg.norm(first - second)
print(f"bond length {length:.4f} Angstrom")
