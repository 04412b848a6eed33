"""Picks the active space of stretched N2 by orbital entropy, from a rough solve in 26 orbitals."""

import numpy as np
from pyscf import gto, mcscf, scf

from pyscf_mcdfci import MCDFCI, plot_entanglement

FROZEN = 2

mol = gto.M(atom="N 0 0 0; N 0 0 1.5", basis="cc-pvdz", symmetry="D2h", verbose=2)
mf = scf.RHF(mol).run()
rough = MCDFCI(mf, frozen=FROZEN, natural_orbitals=True, conv_tol=2e-2).run()
plot_entanglement(rough, "entanglement.png")

state = rough.ci, rough.norb, rough.nelec
entropies = rough.orbital_entropies(*state)
chosen = np.flatnonzero(entropies > 0.2)
electrons = round(rough.make_rdm1(*state).diagonal()[chosen].sum())
print(f"{electrons} electrons in the orbitals {chosen}, of entropy {entropies[chosen].round(2)}")

mc = mcscf.CASSCF(mf, len(chosen), electrons)
mc.fcisolver = MCDFCI(mol)
mc.run(mc.sort_mo(FROZEN + chosen, rough.mo_coeff, base=0))
print(f"CASSCF energy {mc.e_tot:.6f} Eh")
