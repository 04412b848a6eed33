"""Moves orbitals from one geometry to another, and finds their counterparts there.

Orbitals are compared over Loewdin's orthogonalised atomic orbitals, which move with their atoms.
The overlap in space would vanish for a core orbital after a step of a few tenths of an Angstrom.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from pyscf import gto, scf

from ..._runtime.types import Integers, Reals

# Orbital energies closer than this are of one level, whose orbitals the SCF mixes at will.
_DEGENERATE = 1e-6
# Holds a linear molecule still about its axis, where any turn fits as well as none.
_STIFFNESS = 1e-6
# In a match, each criterion counts this much less than the one before it.
_NEXT_CRITERION = 0.1
# Well above the 28 Cartesian functions of an i shell, so that their fit is well conditioned.
_FIT_POINTS = 100


@dataclass(frozen=True)
class Track:
    """What a point leaves for its neighbours. All is over the atomic orbitals of `mol`."""

    mol: Any
    density: Reals  # of the mean field
    frame: Reals  # orbitals of the mean field, in an order and with signs that follow the scan
    orbitals: Reals  # those of the calculation

    def moved_to(self, mol: Any) -> "Track":
        """The orbitals stay orthonormal, and turn with the molecule."""
        turn = _ao_rotation(mol, superposition(self.mol, mol)[0])
        back = np.linalg.inv(turn)
        turned = _square_root(back.T @ self.mol.intor_symmetric("int1e_ovlp") @ back)
        move = np.linalg.solve(root_of_overlap(mol), turned @ turn)
        return Track(mol, move @ self.density @ move.T, move @ self.frame, move @ self.orbitals)


def same_atoms(first: Any, second: Any) -> bool:
    return bool(first.elements == second.elements and first.nao == second.nao)


def root_of_overlap(mol: Any) -> Reals:
    return _square_root(mol.intor_symmetric("int1e_ovlp"))


def _square_root(matrix: Reals) -> Reals:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.abs(values)) @ vectors.T)


def _ao_rotation(mol: Any, rotation: Reals) -> Reals:
    """T with chi_n(R^T r) = sum_m chi_m(r) T_mn about each atom, fitted at points on a sphere.

    PySCF's own lacks Cartesian functions, and loses half the digits near the identity.
    """
    points = np.random.default_rng(0).normal(size=(_FIT_POINTS, 3))
    points /= np.linalg.norm(points, axis=1)[:, None]
    momenta = [mol.bas_angular(i) for i in range(mol.nbas) for _ in range(mol.bas_nctr(i))]
    blocks = {}
    for momentum in set(momenta):
        basis = {"He": [[momentum, (1.0, 1.0)]]}
        shell = gto.M(atom="He", basis=basis, cart=mol.cart, verbose=0, parse_arg=False)
        values = (shell.eval_gto("GTOval", places) for places in (points, points @ rotation))
        blocks[momentum] = scipy.linalg.lstsq(*values)[0]
    return np.asarray(scipy.linalg.block_diag(*(blocks[momentum] for momentum in momenta)))


def superposition(source: Any, target: Any) -> tuple[Reals, float]:
    """Kabsch's rotation R, with R @ source near target, and the distance that it leaves."""
    weights = np.maximum(source.atom_charges(), 1.0)
    old, new = (
        mol.atom_coords() - np.average(mol.atom_coords(), axis=0, weights=weights)
        for mol in (source, target)
    )
    left, _, right = np.linalg.svd(new.T * weights @ old + _STIFFNESS * np.eye(3))
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    rotation = left @ right
    return rotation, float(np.linalg.norm(old @ rotation.T - new))


def irreps_of(mol: Any, orbitals: Reals) -> Integers:
    """All zero without symmetry."""
    if not mol.symmetry:
        return np.zeros(orbitals.shape[1], dtype=int)
    return np.asarray(scf.hf_symm.get_orbsym(mol, np.asarray(orbitals)))


def nearest_orthogonal(matrix: Reals) -> Reals:
    return np.asarray(scipy.linalg.polar(matrix)[0])


def counterparts(mf: Any, chosen: Any, old: Reals, partitions: list[Integers]) -> Reals:
    """The `chosen` orbitals of the mean field, in the order and with the signs of `old`.

    An old orbital's counterpart has its irrep, then the most weight among the old orbitals of its
    part in each of `partitions`, and then the largest overlap with it.
    """
    new = np.array(mf.mo_coeff[:, chosen])
    irreps, duals = irreps_of(mf.mol, new), old.T @ mf.get_ovlp()
    for level in _levels(np.asarray(mf.mo_energy)[chosen], mf.mo_occ[chosen], irreps):
        overlap = duals @ new[:, level]
        nearest = np.argsort(-np.sum(overlap**2, axis=1), kind="stable")[: len(level)]
        new[:, level] = new[:, level] @ nearest_orthogonal(overlap[nearest].T)
    overlap = duals @ new
    weights = overlap**2
    criteria = [weights @ _same(irreps), *(_same(parts) @ weights for parts in partitions), weights]
    score = sum(criterion * _NEXT_CRITERION**rank for rank, criterion in enumerate(criteria))
    places, order = scipy.optimize.linear_sum_assignment(score, maximize=True)
    return np.asarray(new[:, order] * np.where(overlap[places, order] < 0, -1, 1))


def aligned(mol: Any, new: Reals, old: Reals, parts: Integers) -> Reals:
    """`new` mixed within each part and irrep, so that it comes as close to `old` as it can."""
    overlap = new.T @ mol.intor_symmetric("int1e_ovlp") @ old
    mixing = np.zeros_like(overlap)
    for members in np.unique(_same(parts) * _same(irreps_of(mol, new)), axis=0).astype(bool):
        block = np.ix_(members, members)
        mixing[block] = nearest_orthogonal(overlap[block])
    return np.asarray(new @ mixing)


def _same(labels: Any) -> Reals:
    return np.asarray(np.equal.outer(labels, labels), dtype=float)


def _levels(energies: Reals, occupations: Reals, irreps: Integers) -> list[Integers]:
    """The sets of degenerate orbitals that share an irrep and an occupation."""
    order = np.lexsort((energies, occupations, irreps))
    steps = np.abs(np.diff([energies[order], occupations[order], irreps[order]])).max(axis=0)
    levels = np.split(order, 1 + np.flatnonzero(steps > _DEGENERATE))
    return [level for level in levels if len(level) > 1]
