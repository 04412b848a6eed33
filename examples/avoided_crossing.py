"""LiF's avoided crossing: the ionic ground state turns covalent as the bond breaks.

Each point is a rough full CI of the valence electrons, extrapolated. Needs matplotlib.
"""

from pyscf import gto

from pyscf_mcdfci import plot_scan, scan

mol = gto.M(atom="Li 0 0 0; F 0 0 3.0", basis="6-31g", symmetry="C2v", verbose=2)
lengths = [3.0, 3.25, 3.5, 3.75, 4.0, 4.25, 4.5, 5.0, 5.5]
geometries = [f"Li 0 0 0; F 0 0 {length}" for length in lengths]
table = scan(mol, geometries, nroots=2, ss=0, wfnsym="A1", frozen=2, conv_tol=5e-3)

print(table)
for length, (gap,), (error,) in zip(lengths, table.gaps, table.gap_uncertainties, strict=True):
    print(f"{length:4.2f} Angstrom  gap {1e3 * gap:5.1f} +- {1e3 * error:.1f} mEh")
plot_scan(lengths, table, "avoided-crossing.png", xlabel="Li-F / Angstrom")
