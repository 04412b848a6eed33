"""The molecules of the benchmarks. Reference energies are from arXiv:2411.07565."""

from dataclasses import dataclass
from typing import Any

from pyscf import gto, scf


@dataclass(frozen=True)
class System:
    atom: str
    unit: str
    exact: float | None = None
    # Dice's last selection threshold for each error: the loosest found to get inside it.
    dice_thresholds: tuple[tuple[float, tuple[float, ...]], ...] = ()
    basis: str = "cc-pvdz"

    def mean_field(self, basis: str | None = None) -> Any:
        mol = gto.M(
            atom=self.atom,
            unit=self.unit,
            basis=basis or self.basis,
            symmetry="D2h",
            verbose=0,
            max_memory=16000,
        )
        return scf.RHF(mol).run(conv_tol=1e-11)


SYSTEMS = {
    "c2": System(
        "C 0 0 0; C 0 0 1.242543",
        "angstrom",
        -75.7319615,
        ((1e-3, (8.5e-5,)), (1e-4, (1e-4, 4e-5, 1.25e-5))),
    ),
    "n2": System("N 0 0 0; N 0 0 2.118", "bohr", -109.2821721, ((1e-3, (7e-5,)),)),
    "n2-stretched": System("N 0 0 0; N 0 0 4.2", "bohr", -108.970132),
}
