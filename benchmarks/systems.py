"""The molecules of the benchmarks. Reference energies are from arXiv:2411.07565."""

from dataclasses import dataclass
from typing import Any

from pyscf import gto, scf


@dataclass(frozen=True)
class System:
    atom: str
    unit: str
    exact: float | None = None
    # Dice's last selection thresholds for each error: the loosest found to get inside it.
    dice_thresholds: tuple[tuple[float, tuple[float, ...]], ...] = ()
    basis: str = "cc-pvdz"
    symmetry: str | bool = "D2h"
    spin: int = 0

    def molecule(self, basis: str | None = None) -> Any:
        return gto.M(
            atom=self.atom,
            unit=self.unit,
            basis=basis or self.basis,
            symmetry=self.symmetry,
            spin=self.spin,
            verbose=0,
            max_memory=16000,
        )

    def mean_field(self, basis: str | None = None) -> Any:
        return scf.RHF(self.molecule(basis)).run(conv_tol=1e-11)


def nitrogen(bohr: float) -> str:
    return f"N 0 0 0; N 0 0 {bohr}"


SYSTEMS = {
    "c2": System(
        "C 0 0 0; C 0 0 1.242543",
        "angstrom",
        -75.7319615,
        ((1e-3, (8.5e-5,)), (1e-4, (1e-4, 4e-5, 1.25e-5))),
    ),
    "n2": System(nitrogen(2.118), "bohr", -109.2821721, ((1e-3, (7e-5,)),)),
    "n2-stretched": System(nitrogen(4.2), "bohr", -108.970132),
    "cr2": System("Cr 0 0 0; Cr 0 0 1.5", "angstrom", -2086.444784, basis="Ahlrichs VDZ"),
    "water": System("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", "angstrom", symmetry="C2v"),
    "water-stretched": System(
        "O 0 0 0; H 0 1.514 1.174; H 0 -1.514 1.174", "angstrom", symmetry="C2v"
    ),
    "amidogen": System(
        "N 0 0 0; H 0 0.803 0.635; H 0 -0.803 0.635", "angstrom", symmetry="C2v", spin=1
    ),
    "ammonia-distorted": System(
        "N 0 0 0; H 0 0.94 0.38; H 0.85 -0.47 0.36; H -0.8 -0.5 0.41",
        "angstrom",
        basis="6-31g",
        symmetry=False,
    ),
    "h10": System("; ".join(f"H 0 0 {1.8 * n:.1f}" for n in range(10)), "bohr", basis="6-31g"),
    "h14-stretched": System(
        "; ".join(f"H 0 0 {2.8 * n:.1f}" for n in range(14)), "bohr", basis="sto-6g"
    ),
}
