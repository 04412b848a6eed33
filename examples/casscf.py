"""CASSCF on triplet O2, with the sparse form of ci that large active spaces get by default."""

import numpy as np
from pyscf import gto, mcscf, scf

from pyscf_mcdfci import MCDFCI

mol = gto.M(atom="O 0 0 0; O 0 0 1.21", basis="6-31g", spin=2, symmetry=True)
mf = scf.RHF(mol).run()

mc = mcscf.CASSCF(mf, 6, 8)
mc.fcisolver = MCDFCI(mol, dense_limit=0)
mc.natorb = True
mc.run()

occupations = np.diag(mc.fcisolver.make_rdm1(mc.ci, mc.ncas, mc.nelecas))
print("\nnatural occupations", occupations.round(4))
print(f"{mc.ci.ndet} determinants, largest weight {np.max(mc.ci.coefficients**2):.4f}")
