"""All-electron C2 in cc-pVDZ to within 1 mEh: 12 electrons, 28 orbitals, 1.4e11 determinants."""

from pyscf import gto, scf

from pyscf_mcdfci import MCDFCI

PUBLISHED = -75.7319615  # Zhang, Gao and Li, arXiv:2411.07565

mol = gto.M(atom="C 0 0 0; C 0 0 1.242543", basis="cc-pvdz", symmetry="D2h")
mf = scf.RHF(mol).run()
solver = MCDFCI(mf, conv_tol=8e-4, verbose=4).run()

print(f"\nMCDFCI     {solver.e_tot:.7f} Eh  ({solver.history[-1].seconds:.1f} s)")
print(f"published  {PUBLISHED:.7f} Eh")
print(
    f"difference {1e3 * (solver.e_tot - PUBLISHED):.2f} mEh  "
    f"(the solver's own estimate: {1e3 * solver.error_estimate:.2f} mEh)"
)
