"""A state, its orbitals and its integrals in a TREXIO file."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lib

from ..._runtime.types import Reals
from ..._vectors.sparse import determinants_of, word_count
from .integrals import Integrals
from .libraries import optional
from .state import State, state_of
from .trexio_basis import atomic_order, molecule_fields

# Determinants or integrals that are unpacked at a time.
_CHUNK = 1 << 16
# Smaller integrals are zero by symmetry.
_ROUNDING = 1e-14


def to_trexio(
    mc: Any,
    path: str | os.PathLike[str],
    ndet: int | None = None,
    root: int = 0,
    *,
    all_integrals: bool = False,
) -> None:
    """Writes the `ndet` largest determinants, with the basis, the orbitals and their integrals.

    `mc` is a CASCI, a CASSCF or an `MCDFCI(mf)`. Two-electron integrals are those of the core and
    active orbitals, which give the energy, unless `all_integrals` asks for the empty ones too.
    A file at `path` is replaced once the new one is complete.
    """
    trexio = optional("trexio")
    target = Path(path)
    state = state_of(mc, ndet, root)

    def write() -> None:
        if target.is_dir() or not target.parent.is_dir():
            raise ValueError(f"cannot write {str(target)!r}: name a file in a folder that exists")
        integrals = Integrals(mc)
        count = state.orbitals.shape[1] if all_integrals else state.active.stop
        eri = integrals.two_body(state.orbitals[:, :count])
        fields = _fields(state, integrals, eri, count) | {"state_id": int(root)}
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as folder:
            partial = Path(folder, "partial")
            with trexio.File(str(partial), "w", trexio.TREXIO_HDF5) as file:
                for name, value in fields.items():
                    getattr(trexio, f"write_{name}")(file, value)
                _write_determinants(trexio, file, state)
                _write_two_body(trexio, file, eri, count)
            partial.replace(target)

    with state.group.together():
        state.group.from_leader(write)


def _fields(state: State, integrals: Integrals, eri: Reals, count: int) -> dict[str, Any]:
    mol, orbitals = state.mf.mol, state.orbitals
    h1e, total = integrals.one_body(orbitals), orbitals.shape[1]
    sizes = state.ncore, state.root.norb, total - state.active.stop
    fields = {
        "metadata_code_num": 1,
        "metadata_code": ["pyscf-mcdfci"],
        "metadata_description": f"mo_2e_int_eri covers the first {count} orbitals",
        "nucleus_repulsion": integrals.constant,
        "electron_up_num": state.nelec[0],
        "electron_dn_num": state.nelec[1],
        "state_num": state.root.count,
        "state_energy": integrals.constant + _electronic_energy(state, h1e, eri),
        "mo_type": "CI",
        "mo_num": total,
        "mo_class": np.repeat(["Core", "Active", "Virtual"], sizes).tolist(),
        "mo_occupation": _occupations(state),
        "mo_1e_int_core_hamiltonian": h1e,
    }
    if mol.nao != len(orbitals):  # a model, which has integrals and no basis
        return fields
    order = atomic_order(mol)
    return (
        molecule_fields(mol)
        | fields
        | {
            "mo_coefficient": np.ascontiguousarray(orbitals[order].T),
            "ao_1e_int_overlap": mol.intor_symmetric("int1e_ovlp")[np.ix_(order, order)],
        }
    )


def _occupations(state: State) -> Reals:
    vector, occupations = state.vector, np.zeros(state.orbitals.shape[1])
    occupations[: state.ncore] = 2
    for rows in (vector.alpha, vector.beta):
        weights = np.repeat(vector.coefficients**2, rows.shape[1])
        occupations[state.active] += np.bincount(rows.ravel(), weights, state.root.norb)
    return occupations


def _electronic_energy(state: State, h1e: Reals, eri: Reals) -> float:
    """E = sum_c (h_cc + f_cc) + <c|H|c> with f in place of h in the active orbitals, where
    f_pq = h_pq + sum_c 2 (pq|cc) - (pc|cq)."""
    count, active, root = state.active.stop, state.active, state.root
    pairs = lib.square_mat_in_trilu_indices(count)
    fock = h1e[:count, :count].copy()
    for core in range(state.ncore):
        fock += 2 * eri[pairs, pairs[core, core]] - eri[np.ix_(pairs[core], pairs[core])]
    inner = pairs[active, active][np.tril_indices(root.norb)]
    cores = np.sum((h1e.diagonal()[:count] + fock.diagonal())[: state.ncore])
    return float(cores) + root.reader.energy(
        fock[active, active], eri[np.ix_(inner, inner)], state.vector, root.norb, root.nelec
    )


def _write_determinants(trexio: Any, file: Any, state: State) -> None:
    """TREXIO's order of operators is PySCF's: all alpha before all beta."""
    coefficients = state.vector.coefficients
    determinants = determinants_of(state.vector)[: len(coefficients)]
    width = 64 * word_count(state.orbitals.shape[1])
    for start in range(0, len(coefficients), _CHUNK):
        octets = np.ascontiguousarray(determinants[start : start + _CHUNK]).view(np.uint8)
        bits = np.zeros((len(octets), 2, width), dtype=np.uint8)
        bits[..., : state.ncore] = 1
        bits[..., state.active] = np.unpackbits(octets, 2, state.root.norb, "little")
        words = np.packbits(bits, axis=2, bitorder="little").view(np.int64)
        trexio.write_determinant_list(file, start, len(words), words.reshape(len(words), -1))
    trexio.write_determinant_coefficient(file, 0, len(coefficients), coefficients)


def _write_two_body(trexio: Any, file: Any, eri: Reals, count: int) -> None:
    """One of each eight equal integrals, in the physicists' order <pr|qs> = (pq|rs)."""
    p, q = np.tril_indices(count)
    written, step = 0, 1 + _CHUNK // len(eri)
    for start in range(0, len(eri), step):
        rows, columns = np.nonzero(np.abs(np.tril(eri[start : start + step], start)) > _ROUNDING)
        if rows.size:
            rows = rows + start
            indices = np.stack([p[rows], p[columns], q[rows], q[columns]], axis=1)
            trexio.write_mo_2e_int_eri(file, written, len(rows), indices, eri[rows, columns])
            written += len(rows)
