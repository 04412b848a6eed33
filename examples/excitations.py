"""Singlet excitation energies and oscillator strengths of water, from state-averaged CASSCF."""

import numpy as np
from pyscf import gto, mcscf, scf
from pyscf.data.nist import HARTREE2EV

from pyscf_mcdfci import MCDFCI

mol = gto.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=2)
mc = mcscf.CASSCF(scf.RHF(mol).run(), 6, 8)
mc.fcisolver = MCDFCI(mol)
mc.fix_spin_(ss=0)
mc.state_average_([0.25] * 4)
mc.run()

active = mc.mo_coeff[:, mc.ncore : mc.ncore + mc.ncas]
position = active.T @ mol.intor("int1e_r") @ active
gaps = mc.e_states[1:] - mc.e_states[0]
strengths = []
for gap, ci in zip(gaps, mc.ci[1:], strict=True):
    density = mc.fcisolver.trans_rdm1(mc.ci[0], ci, mc.ncas, mc.nelecas)
    dipole = np.einsum("xpq,qp->x", position, density)
    strengths.append(2 / 3 * gap * dipole @ dipole)
    print(f"{gap * HARTREE2EV:6.2f} eV  f = {strengths[-1]:.4f}")
