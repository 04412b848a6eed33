"""The spin-orbit splitting of the fluorine atom's 2P term, by state interaction."""

import numpy as np
from pyscf import gto, lib, mcscf, scf
from pyscf.data.nist import HARTREE2WAVENUMBER

from pyscf_mcdfci import MCDFCI

mol = gto.M(atom="F", basis="6-31g", spin=1, verbose=2)
norb = 8
mc = mcscf.CASSCF(scf.ROHF(mol).run(), norb, (4, 3))
mc.fcisolver = MCDFCI(mol)
mc.state_average_([1 / 3] * 3).run()

# The term's three states with Ms = +1/2, and the three with Ms = -1/2.
solver = MCDFCI(mol, nroots=3)
h1e, ecore = mc.get_h1eff()
(e_up, up), (e_down, down) = (
    solver.kernel(h1e, mc.get_h2eff(), norb, nelec, ecore=ecore) for nelec in ((4, 3), (3, 4))
)

# The operator is the sum over electrons of h . s. This h is of the bare nucleus: without the
# screening by other electrons, the splitting is about half as large again as the measured one.
active = mc.mo_coeff[:, mc.ncore : mc.ncore + norb]
hx, hy, hz = 0.5j / lib.param.LIGHT_SPEED**2 * active.T @ mol.intor("int1e_pnucxp") @ active


def same_projection(states, nelec):
    spins = np.array([[solver.trans_rdm1s(a, b, norb, nelec) for b in states] for a in states])
    return np.einsum("pq,abqp->ab", hz / 2, spins[:, :, 0] - spins[:, :, 1])


flips = [[solver.spin_flip_rdm1(bra, ket, norb, (3, 4)) for ket in down] for bra in up]
raising = np.einsum("pq,abpq->ab", (hx - 1j * hy) / 2, flips)
coupling = np.block(
    [[same_projection(up, (4, 3)), raising], [raising.conj().T, same_projection(down, (3, 4))]]
)
levels = np.linalg.eigvalsh(np.diag([*e_up, *e_down]) + coupling)
levels = (levels - levels[0]) * HARTREE2WAVENUMBER
print("Four states of J = 3/2 and two of J = 1/2, in 1/cm:", levels.round(1))
