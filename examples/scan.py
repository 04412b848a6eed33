"""A CASSCF dissociation curve of N2. Each point starts from the last one's orbitals and vector."""

from pyscf import gto, mcscf, scf

from pyscf_mcdfci import MCDFCI

mol = gto.M(atom="N 0 0 0; N 0 0 1.0", basis="6-31g", symmetry=True, verbose=2)
mc = mcscf.CASSCF(scf.RHF(mol), 6, 6)
mc.fcisolver = MCDFCI(mol)
mc.fix_spin_(ss=0)  # other spins come close to the singlet as the bond breaks
scanner = mc.as_scanner()

curve = {length: scanner(f"N 0 0 0; N 0 0 {length}") for length in (1.0, 1.2, 1.5, 2.0)}
for length, energy in curve.items():
    print(f"{length:.1f} Angstrom  {energy:.6f} Eh")
