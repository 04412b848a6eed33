"""CASCI on N2: one line swaps the solver, and the wave function is there to be read."""

from pyscf import gto, mcscf, scf

from pyscf_mcdfci import MCDFCI

mol = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g")
mf = scf.RHF(mol).run()

mc = mcscf.CASCI(mf, 8, 10)
mc.fcisolver = MCDFCI(mol)
mc.run()

print(f"\n{mc.fcisolver.ndet} determinants, estimated error {mc.fcisolver.error_estimate:.0e} Eh")
for coefficient, alpha, beta in mc.fcisolver.large_ci(mc.ci, 8, 10, tol=0.1, return_strs=False):
    print(f"{coefficient:+.4f}  alpha {alpha}  beta {beta}")
