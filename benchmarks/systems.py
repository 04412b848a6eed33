"""The molecules of the benchmarks. Reference energies are from arXiv:2411.07565 unless marked."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyscf import gto, lo, scf


class PaperRow(NamedTuple):
    """On 64 cores."""

    error: float
    seconds: float
    gigabytes: float


def paper_rows(seconds: list[float], gigabytes: list[float]) -> tuple[PaperRow, ...]:
    return tuple(map(PaperRow, (1e-2, 1e-3, 1e-4, 1e-5, 1e-6), seconds, gigabytes))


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
    paper_rows: tuple[PaperRow, ...] = ()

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

    def localised(self) -> Any:
        """A mean field that holds orthogonalised atomic orbitals, as DMRG wants for a chain."""
        mf = replace(self, symmetry=False).mean_field()
        return mf.set(mo_coeff=lo.orth_ao(mf.mol, "lowdin", pre_orth_ao=None))


def nitrogen(bohr: float) -> str:
    return f"N 0 0 0; N 0 0 {bohr}"


SYSTEMS = {
    "c2": System(
        "C 0 0 0; C 0 0 1.242543",
        "angstrom",
        -75.7319615,
        ((1e-3, (8.5e-5,)), (1e-4, (1e-4, 4e-5, 1.25e-5))),
        paper_rows=paper_rows([3.8, 17.2, 123.4, 603.7, 2332.3], [1.5, 6, 24, 48, 48]),
    ),
    "n2": System(
        nitrogen(2.118),
        "bohr",
        -109.2821721,
        ((1e-3, (7e-5,)),),
        paper_rows=paper_rows([4.2, 31.8, 311.8, 1830.3, 5629.8], [3, 12, 24, 24, 24]),
    ),
    "n2-stretched": System(nitrogen(4.2), "bohr", -108.970132),
    # PySCF finds this basis through the basis-set-exchange package.
    "cr2": System("Cr 0 0 0; Cr 0 0 1.5", "angstrom", -2086.444784, basis="Ahlrichs VDZ"),
    "water": System(
        "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587",
        "angstrom",
        dice_thresholds=((1e-4, (1e-4, 2.6e-5)),),
        symmetry="C2v",
    ),
    "water-stretched": System(
        "O 0 0 0; H 0 1.514 1.174; H 0 -1.514 1.174",
        "angstrom",
        dice_thresholds=((1e-4, (1e-4, 3.4e-5)),),
        symmetry="C2v",
    ),
    "amidogen": System(
        "N 0 0 0; H 0 0.803 0.635; H 0 -0.803 0.635",
        "angstrom",
        dice_thresholds=((1e-4, (1e-4, 2.7e-5)),),
        symmetry="C2v",
        spin=1,
    ),
    "ammonia-distorted": System(
        "N 0 0 0; H 0 0.94 0.38; H 0.85 -0.47 0.36; H -0.8 -0.5 0.41",
        "angstrom",
        dice_thresholds=((1e-4, (1e-4, 4.7e-5)),),
        basis="6-31g",
        symmetry=False,
    ),
    "h10": System(
        "; ".join(f"H 0 0 {1.8 * n:.1f}" for n in range(10)),
        "bohr",
        dice_thresholds=((1e-4, (1e-4, 2e-5, 6.8e-6)),),
        basis="6-31g",
    ),
    "h14-stretched": System(
        "; ".join(f"H 0 0 {2.8 * n:.1f}" for n in range(14)),
        "bohr",
        -7.072401,  # by DMRG with block2
        basis="sto-6g",
    ),
}
