"""The lowest ionisation energies of water, with their pole strengths."""

import numpy as np
from pyscf import gto, mcscf, scf
from pyscf.data.nist import HARTREE2EV

from pyscf_mcdfci import MCDFCI

mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=2)
mc = mcscf.CASCI(scf.RHF(mol).run(), 8, (4, 4))
mc.fcisolver = MCDFCI(mol)
mc.run()

# The cation must be in the same orbitals as the molecule, so it is solved on the same integrals.
h1e, ecore = mc.get_h1eff()
solver = MCDFCI(mol, nroots=3)
levels, cations = solver.kernel(h1e, mc.get_h2eff(), 8, (4, 3), ecore=ecore)

energies = (levels - mc.e_tot) * HARTREE2EV
dyson_orbitals = [solver.dyson(cation, mc.ci, 8, (4, 3), (4, 4)) for cation in cations]
strengths = np.sum(np.square(dyson_orbitals), axis=1)
for energy, strength in zip(energies, strengths, strict=True):
    print(f"{energy:6.2f} eV   pole strength {strength:.3f}")
