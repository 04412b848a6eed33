"""The molecules of the benchmarks. Reference energies are from arXiv:2411.07565 unless marked."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo, gto, lo, mcscf, scf
from pyscf.tools import fcidump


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


class ActiveSpace(NamedTuple):
    """`eri` has 8-fold symmetry, and `exact` is the best energy known."""

    h1e: np.ndarray
    eri: np.ndarray
    nelec: tuple[int, int]
    ecore: float
    exact: float


def hard_case(folder: Path, name: str) -> ActiveSpace:
    """One entry of the folder's cases.json, in the orbitals that a user would bring."""
    case = json.loads((folder / "cases.json").read_text())[name]
    if "file" in case:
        found = fcidump.read(str(folder / case["file"]), verbose=False)
        beta = (found["NELEC"] - found["MS2"]) // 2
        nelec = found["NELEC"] - beta, beta
        return ActiveSpace(found["H1"], found["H2"], nelec, found["ECORE"], case["energy"])
    if "atom" in case:
        return pi_space(case["atom"], case["energy"])
    if name == "hubbard_4x4":
        return hubbard_square(4, 4.0, case["energy"])
    atoms, spacing = {"h14": (14, 2.8), "h20": (20, 1.8)}[name]
    chain = "; ".join(f"H 0 0 {spacing * n:.1f}" for n in range(atoms))
    mf = System(chain, "bohr", basis="sto-6g", symmetry=False).mean_field()
    return active_space(mf, list(range(atoms)), case["energy"])


def active_space(mf: Any, active: list[int], exact: float) -> ActiveSpace:
    electrons = round(mf.mo_occ[active].sum())
    mc = mcscf.CASCI(mf, len(active), electrons)
    orbitals = mc.sort_mo(active, base=0)
    h1e, ecore = mc.get_h1eff(orbitals)
    eri = ao2mo.restore(8, mc.get_h2eff(orbitals), len(active))
    return ActiveSpace(h1e, eri, mc.nelecas, ecore, exact)


def pi_space(atom: str, exact: float) -> ActiveSpace:
    """Of a hydrocarbon in the xy plane."""
    mf = System(atom, "angstrom", basis="sto-3g", symmetry=False).mean_field()
    weights = np.square(mf.mo_coeff[mf.mol.search_ao_label("C 2pz")]).sum(axis=0)
    return active_space(mf, np.flatnonzero(weights > 0.1).tolist(), exact)


def hubbard_square(side: int, repulsion: float, exact: float) -> ActiveSpace:
    """Periodic and half filled, in the site basis."""
    ring = -np.roll(np.eye(side), 1, axis=0) - np.roll(np.eye(side), -1, axis=0)
    sites = side**2
    eri = np.zeros((sites,) * 4)
    np.fill_diagonal(eri, repulsion)
    h1e = np.kron(ring, np.eye(side)) + np.kron(np.eye(side), ring)
    return ActiveSpace(h1e, ao2mo.restore(8, eri, sites), (sites // 2, sites // 2), 0.0, exact)
