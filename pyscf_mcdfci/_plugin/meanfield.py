"""The Hamiltonian of a molecule in the orbitals of a PySCF mean field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import scf

from .._model.problem import MAX_ORBITALS
from .._runtime.checks import is_integer
from .._runtime.memory import require_memory
from .._runtime.types import Electrons, Reals
from .transformation import transformed

# By name, since the periodic classes do not derive from the molecular ones, and are slow to import.
_UNSUPPORTED = {"GHF", "DHF", "KSCF"}


@dataclass(frozen=True)
class ActiveIntegrals:
    h1e: Any
    eri: Any
    norb: int
    nelec: Electrons
    ecore: float
    orbsym: Any


def active_orbitals(frozen: Any, count: int) -> np.ndarray[Any, Any]:
    """A mask over the orbitals. `frozen` is a number of lowest ones, or a list, as in PySCF."""
    listed = list(range(frozen)) if is_integer(frozen) and 0 <= frozen <= count else frozen
    listed = [] if listed is None else listed
    if np.ndim(listed) != 1 or not all(is_integer(p) and 0 <= p < count for p in listed):
        raise ValueError(
            f"frozen={frozen!r}: give a number of lowest orbitals, "
            f"or a list of indices below {count}"
        )
    active = np.ones(count, dtype=bool)
    active[np.array(listed, dtype=int)] = False
    if not 1 <= active.sum() <= MAX_ORBITALS:
        raise ValueError(
            f"frozen={frozen!r} leaves {active.sum()} orbitals: leave 1 to {MAX_ORBITALS} active"
        )
    return active


def active_integrals(
    mf: Any, mo: Any, frozen: Any, max_memory: float | None = None, max_time: float | None = None
) -> ActiveIntegrals:
    """As `pyscf.fci.FCI(mf)` does, this uses exact integrals even if the mean field fitted them.

    A cell has only those of its mean field. `max_memory` is in MB, for the whole process.
    """
    mol = mf.mol
    periodic = hasattr(mol, "pbc_intor")
    if _UNSUPPORTED & {kind.__name__ for kind in type(mf).__mro__} or (
        periodic and np.any(getattr(mf, "kpt", 1))
    ):
        raise NotImplementedError(
            f"{type(mf).__name__} is not supported here: use RHF, ROHF or UHF on a molecule or at "
            "the Gamma point of a cell, or pass real integrals to kernel"
        )
    mo = mf.mo_coeff if mo is None else mo
    if mo is None:
        raise ValueError("the mean field has no orbitals yet: call mf.run() first")
    unrestricted = np.ndim(mo[0]) == 2
    orbitals = [np.asarray(c) for c in (mo if unrestricted else (mo, mo))]
    if any(np.iscomplexobj(c) for c in orbitals):
        raise TypeError("the orbitals are complex, and only real ones are supported")
    active = active_orbitals(frozen, orbitals[0].shape[1])
    nelec = getattr(mf, "nelec", mol.nelec)
    cores = [
        c[:, ~active & filled]
        for c, filled in zip(orbitals, occupied_masks(mf, nelec, active), strict=True)
    ]
    if cores[0].shape != cores[1].shape:
        raise ValueError(f"frozen={frozen!r} includes a singly occupied orbital: leave it active")
    alpha, beta = (c[:, active] for c in orbitals)
    source = mol if mf._eri is None else np.asarray(mf._eri)
    if periodic and mf._eri is None:
        if max_memory is not None:
            require_memory(max_memory, 2.0 * (mol.nao + 1) ** 4, "for the cell's integrals")
        source = mf.with_df.get_ao_eri(compact=True)
    if np.iscomplexobj(source):
        raise TypeError("the mean field's integrals are complex, and only real ones are supported")
    fields, ecore = _core_fields(mf, source, cores)
    h1e: Any = alpha.T @ fields[0] @ alpha
    eri: Any = transformed(source, [alpha, beta] if unrestricted else [alpha], max_memory, max_time)
    if unrestricted:
        h1e = (h1e, beta.T @ fields[1] @ beta)
    else:
        (eri,) = eri
    orbsym = None
    if mol.symmetry and not unrestricted and not periodic:
        orbsym = np.asarray(scf.hf_symm.get_orbsym(mol, mo, mf.get_ovlp()))[active]
    ncore = cores[0].shape[1]
    return ActiveIntegrals(
        h1e, eri, alpha.shape[1], (nelec[0] - ncore, nelec[1] - ncore), ecore, orbsym
    )


def with_rotated_actives(mo: Any, frozen: Any, rotation: Reals) -> Reals:
    """All orbitals, without PySCF's tags, which would be stale."""
    orbitals = np.array(mo, dtype=float)
    active = active_orbitals(frozen, orbitals.shape[1])
    orbitals[:, active] = orbitals[:, active] @ rotation
    return orbitals


def occupied_masks(mf: Any, nelec: Electrons, active: Any) -> list[Any]:
    occupations = np.asarray(mf.mo_occ if mf.mo_occ is not None else [])
    if occupations.shape[-1] != len(active):
        return [np.arange(len(active)) < count for count in nelec]
    return (
        list(occupations > 0.5) if occupations.ndim == 2 else [occupations > 0.5, occupations > 1.5]
    )


def _core_fields(mf: Any, source: Any, cores: list[Reals]) -> tuple[Reals, float]:
    """Each spin's one-electron operator in the field of the frozen electrons, and their energy."""
    bare = np.array([mf.get_hcore()] * 2)
    if cores[0].size == 0:
        return bare, float(mf.energy_nuc())
    densities = np.array([core @ core.T for core in cores])
    if isinstance(source, np.ndarray):
        coulomb, exchange = scf.hf.dot_eri_dm(source, densities, hermi=1)
    else:
        coulomb, exchange = scf.hf.get_jk(source, densities)
    fields = bare + coulomb.sum(axis=0) - exchange
    return fields, float(mf.energy_nuc() + np.einsum("spq,spq", densities, bare + fields) / 2)
