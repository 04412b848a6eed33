"""Solves a small problem in mean-field orbitals where the caller's mix very different energies.

The diagonal of H then says little, and the dense iteration, which leans on it, takes thousands of
steps. The vectors are rotated back exactly, so the caller sees nothing of it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pyscf import ao2mo

from .._model.problem import Problem, space_shape
from .._model.scale import mean_repulsion
from .._model.target import Target, in_orbitals
from .._runtime.context import Context
from .._runtime.settings import Settings
from .._runtime.types import Reals
from .._sector.workspace import labels_for
from .._vectors.dense import MOST_ORBITALS
from .._vectors.expansion import Expansion, fold
from .._vectors.rotation import moved
from .._vectors.solution import Solution, Start
from .regime import ends_dense, fits_in_memory

# Elements of the mean field between orbitals, over the mean repulsion, from which that pays.
_BADLY_MIXED = 1.5
# For each determinant and root: the dense form, and the lists that are made of it.
_ROTATION_BYTES = 100


def unmixing_rotation(problem: Problem, target: Target, settings: Settings) -> Reals | None:
    """The eigenvectors, within each symmetry, of the Fock matrix of an even filling:

    F[p, q] = h[p, q] + N / (2 norb) sum_r (2 (pq|rr) - (pr|rq))
    """
    norb = problem.norb
    if not (problem.restricted and norb <= MOST_ORBITALS and ends_dense(problem, settings)):
        return None
    least = _BADLY_MIXED * mean_repulsion(problem)
    if _largest_coupling(problem.h1e[0]) <= least:
        return None
    eri = ao2mo.restore(1, problem.eri[0], norb)
    field = 2 * np.einsum("pqrr->pq", eri) - np.einsum("prrq->pq", eri)
    fock = problem.h1e[0] + sum(problem.nelec) / (2 * norb) * field
    needed = _ROTATION_BYTES * target.nroots * math.prod(space_shape(norb, problem.nelec))
    if _largest_coupling(fock) <= least or not fits_in_memory(needed, settings):
        return None
    labels = labels_for(problem, target, settings)

    def eigenvectors() -> Reals:
        rotation = np.zeros((norb, norb))
        for label in np.unique(labels):
            block = np.ix_(labels == label, labels == label)
            rotation[block] = np.linalg.eigh(fock[block])[1]
        return rotation

    return settings.group.from_leader(eigenvectors)


def unmixed(
    rotation: Reals,
    problem: Problem,
    target: Target,
    start: Start,
    context: Context,
    solve: Callable[[Problem, Target, Start, Context], Solution],
) -> Solution:
    """Runs `solve` in those orbitals. Its checkpoints and its result are in the caller's."""
    group, space = context.group, (problem.norb, problem.nelec)
    vectors = start.vectors if start.resumed is None else start.resumed.vectors(problem.nelec)
    turned = [moved(vector, space, None, rotation, group) for vector in vectors]
    start = replace(start, vectors=turned, resumed=None, energies=None, turned=start.is_resumed)

    def part_turned_back(part: Expansion) -> Expansion:
        held = part.norb, part.nelec
        columns = [
            moved(part.unfolded(c), held, rotation, None, group) for c in range(part.columns)
        ]
        return fold(columns, *held, group)

    def turned_back(found: Solution) -> Solution:
        return replace(found, parts=[part_turned_back(part) for part in found.parts], rivals=[])

    if (save := context.save) is not None:
        context.save = lambda found: save(turned_back(found))
    try:
        solution = solve(*in_orbitals(problem, target, rotation, group), start, context)
    finally:
        context.save = save
    return context.uninterrupted(lambda: turned_back(solution))


def _largest_coupling(matrix: Reals) -> float:
    return float(np.abs(matrix - np.diag(np.diag(matrix))).max())
