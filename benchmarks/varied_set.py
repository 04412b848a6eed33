"""Varied problems that pyscf.fci can still solve, on which error estimates are calibrated."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import ao2mo, fci, gto, lo, mcscf, scf


@dataclass(frozen=True)
class Space:
    """Integrals in mean-field orbitals, and other orbitals as columns over those."""

    h1e: np.ndarray
    eri: np.ndarray
    nelec: tuple[int, int]
    rotations: dict[str, np.ndarray]

    def arguments(self, orbitals: str = "canonical") -> tuple:
        norb = len(self.h1e)
        if orbitals == "canonical":
            return self.h1e, self.eri, norb, self.nelec
        u = self.rotations[orbitals]
        return u.T @ self.h1e @ u, ao2mo.incore.full(self.eri, u), norb, self.nelec

    def exact(self, nroots: int, ss: float | None) -> np.ndarray:
        """From pyscf.fci, with a start that has a part in every symmetry."""
        solver = fci.direct_spin1.FCI().set(verbose=0, max_cycle=2000, max_space=30)
        if ss is not None:
            fci.addons.fix_spin_(solver, ss=ss)
        diagonal = solver.make_hdiag(*self.arguments()).ravel()
        weights = np.empty(len(diagonal))
        weights[np.argsort(diagonal)] = 1 / (1 + np.arange(len(diagonal)) / (3 * nroots)) ** 2
        starts = np.random.default_rng(0).normal(size=(nroots, len(diagonal))) * weights
        starts = list(np.linalg.qr(starts.T)[0].T.copy())
        energies = solver.kernel(*self.arguments(), ci0=starts, nroots=nroots, tol=1e-11)[0]
        return np.atleast_1d(energies)


def _stirred(norb: int) -> np.ndarray:
    generator = np.random.default_rng(norb).normal(scale=0.05, size=(norb, norb))
    return scipy.linalg.expm(generator - generator.T)


def molecule(atom, basis, norb, nelec, pi=False, **options) -> Space:
    spin = nelec[0] - nelec[1]
    mol = gto.M(atom=atom, basis=basis, spin=spin, symmetry=not pi, verbose=0, **options)
    mf = scf.RHF(mol).run(conv_tol=1e-11, max_cycle=200)
    mc = mcscf.CASCI(mf, norb, nelec)
    if pi:
        weights = np.sum(mf.mo_coeff[mol.search_ao_label("pz")] ** 2, axis=0)
        mc.mo_coeff = mc.sort_mo(np.flatnonzero(weights > 0.3), base=0)
    active = mc.mo_coeff[:, mc.ncore : mc.ncore + norb]

    def localised(part: slice) -> np.ndarray:
        orbitals = active[:, part]
        if orbitals.shape[1] > 1:
            orbitals = lo.Boys(mol, lo.cholesky_mos(orbitals)).kernel()
        return active.T @ mf.get_ovlp() @ orbitals

    rotations = {
        "local": localised(slice(None)),
        "split": np.hstack([localised(slice(nelec[0])), localised(slice(nelec[0], None))]),
        "stirred": _stirred(norb),
    }
    return Space(mc.get_h1eff()[0], ao2mo.restore(8, mc.get_h2eff(), norb), nelec, rotations)


def hydrogens(count: int, bohr: float, ring: bool = False, rows: int = 1) -> Space:
    sites = [(bohr * (n % rows), 0, bohr * (n // rows)) for n in range(count)]
    if ring:
        radius, angles = bohr / 2 / np.sin(np.pi / count), 2 * np.pi * np.arange(count) / count
        sites = [(radius * np.cos(angle), radius * np.sin(angle), 0) for angle in angles]
    nelec = (count - count // 2, count // 2)
    return molecule([("H", site) for site in sites], "sto-6g", count, nelec, unit="bohr")


def polyene(carbons: int) -> Space:
    atoms, x = [], 0.0
    for n in range(carbons):
        side = 1 if n % 2 else -1
        atoms += [("C", (x, 0.35 * side, 0)), ("H", (x, 1.44 * side, 0))]
        x += 1.27 if n % 2 else 1.15
    atoms += [("H", (-0.94, 0.19, 0)), ("H", (atoms[-1][1][0] + 0.94, -0.19, 0))]
    return molecule(atoms, "sto-3g", carbons, (carbons // 2,) * 2, pi=True)


def lattice(hopping: np.ndarray, repulsion: np.ndarray, nelec: tuple[int, int]) -> Space:
    """Its orbitals are those of a uniform half filling; "local" are the sites."""
    norb = len(hopping)
    eri = np.zeros((norb,) * 4)
    eri[(range(norb),) * 4] = repulsion
    u = np.linalg.eigh(hopping + np.diag(repulsion) / 2)[1]
    eri = ao2mo.restore(8, ao2mo.incore.full(eri, u), norb)
    return Space(u.T @ hopping @ u, eri, nelec, {"local": u.T, "stirred": _stirred(norb)})


def hubbard(length: int, width: int, u: float, nelec: tuple[int, int], ring=False) -> Space:
    def line(count: int, closed: bool) -> np.ndarray:
        bonds = np.eye(count, k=1) + closed * np.eye(count, k=count - 1)
        return -(bonds + bonds.T)

    hopping = np.kron(line(length, ring), np.eye(width))
    hopping += np.kron(np.eye(length), line(width, False))
    return lattice(hopping, np.full(length * width, u), nelec)


def anderson(sites: int, u: float, star: bool) -> Space:
    hopping = -np.eye(sites, k=1)
    hopping[0, 1] = -0.5
    if star:
        hopping = np.diag(np.linspace(-2, 2, sites)[::-1]) / 2
        hopping[0, 1:] = 0.8 / np.sqrt(sites - 1)
    hopping = hopping + hopping.T
    hopping[0, 0] = -u / 2
    return lattice(hopping, u * np.eye(sites)[0], (sites // 2,) * 2)


def _water(stretch: float) -> str:
    y, z = 0.757 * stretch, 0.587 * stretch
    return f"O 0 0 0; H 0 {y} {z}; H 0 {-y} {z}"


_AMMONIA = "N 0 0 0; H 0 0.94 0.38; H 0.85 -0.47 0.36; H -0.8 -0.5 0.41"
_BUILDERS: dict[str, Callable[[], Space]] = {
    "H2O": lambda: molecule(_water(1), "6-31g", 12, (4, 4)),
    "H2O x2": lambda: molecule(_water(2), "6-31g", 11, (4, 4)),
    "H2O x3": lambda: molecule(_water(3), "6-31g", 10, (4, 4)),
    "NH3": lambda: molecule(_AMMONIA, "6-31g", 11, (4, 4)),
    "OH": lambda: molecule("O 0 0 0; H 0 0 0.97", "6-31g", 11, (5, 4)),
    "N2": lambda: molecule("N 0 0 0; N 0 0 1.1", "6-31g", 11, (5, 5)),
    "N2 at 2.2": lambda: molecule("N 0 0 0; N 0 0 2.2", "6-31g", 11, (5, 5)),
    "C2": lambda: molecule("C 0 0 0; C 0 0 1.25", "6-31g", 11, (4, 4)),
    "CN": lambda: molecule("C 0 0 0; N 0 0 1.5", "6-31g", 11, (5, 4)),
    "LiF at 6": lambda: molecule("Li 0 0 0; F 0 0 6", "6-31g", 12, (4, 4)),
    "Fe": lambda: molecule("Fe 0 0 0", "6-31g", 11, (4, 4)),
    "Co": lambda: molecule("Co 0 0 0", "6-31g", 11, (5, 4)),
    "TiO": lambda: molecule("Ti 0 0 0; O 0 0 1.62", "sto-3g", 11, (5, 3)),
    "Cr2": lambda: molecule("Cr 0 0 0; Cr 0 0 1.9", "sto-3g", 10, (5, 5)),
    "H10 at 1.8": lambda: hydrogens(10, 1.8),
    "H10 at 2.8": lambda: hydrogens(10, 2.8),
    "H10 at 3.6": lambda: hydrogens(10, 3.6),
    "H9 at 3.2": lambda: hydrogens(9, 3.2),
    "H10 ring": lambda: hydrogens(10, 3.2, ring=True),
    "H10 ladder": lambda: hydrogens(10, 3.0, rows=2),
    "C10H12": lambda: polyene(10),
    "Hubbard chain": lambda: hubbard(10, 1, 4, (5, 5)),
    "Hubbard ring": lambda: hubbard(10, 1, 8, (5, 5), ring=True),
    "Hubbard ladder": lambda: hubbard(5, 2, 4, (5, 5)),
    "Hubbard 4x3, doped": lambda: hubbard(4, 3, 6, (4, 3)),
    "Anderson chain": lambda: anderson(10, 4, star=False),
    "Anderson star": lambda: anderson(10, 4, star=True),
}


def _cached(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


@dataclass(frozen=True)
class Case:
    family: str
    name: str
    orbitals: str = "canonical"
    nroots: int = 1
    ss: float | None = None

    def __str__(self) -> str:
        roots = f", {self.nroots} roots" if self.nroots > 1 else ""
        return f"{self.name}, {self.orbitals}{roots}" + (
            "" if self.ss is None else f", ss={self.ss}"
        )

    def load(self, cache: Path) -> tuple[tuple, np.ndarray]:
        """The arguments of kernel(), and the exact energies. Both are kept in the folder `cache`,
        since another SCF of a metal may end in other orbitals."""
        space = _cached(cache / f"{self.name}.pickle", _BUILDERS[self.name])
        path = cache / f"{self.name}, {self.nroots} roots, ss={self.ss}.pickle"
        exact = _cached(path, lambda: space.exact(self.nroots, self.ss))
        return space.arguments(self.orbitals), exact


def cases() -> Iterator[Case]:
    for name in ("H2O", "H2O x2", "NH3", "OH", "N2", "N2 at 2.2", "C2", "CN", "LiF at 6"):
        yield Case("Molecules", name)
    for name in ("Fe", "Co", "TiO", "Cr2"):
        yield Case("Metals", name)
    for name in _BUILDERS:
        if name.startswith(("H10", "H9", "C10")):
            for orbitals in ("canonical", "split", "local"):
                yield Case("Hydrogen clusters and polyenes", name, orbitals)
        elif name.startswith(("Hubbard", "Anderson")):
            for orbitals in ("canonical", "local"):
                yield Case("Lattices and impurities", name, orbitals)
    for name, orbitals in [("H2O x2", "local"), ("H2O x3", "local"), ("N2 at 2.2", "stirred")]:
        yield Case("Molecules in poor orbitals", name, orbitals)
    for name, nroots in [("H2O x3", 2), ("C2", 3), ("C10H12", 3), ("Anderson star", 2)]:
        yield Case("Several roots", name, nroots=nroots)
    for name, ss in [("Fe", 0), ("Cr2", 0), ("H10 at 2.8", 2), ("Hubbard ladder", 0)]:
        yield Case("Spin penalty", name, ss=ss)
