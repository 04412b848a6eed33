"""The angular momentum about the axis of a linear molecule, which tells Sigma from Delta.

PySCF's irrep ids in Dooh and Coov are 10 * (|m| // 2) + the D2h or C2v id, and the x and y members
of a degenerate pair differ in the last bit.
"""

import numpy as np
from pyscf import ao2mo

from .._runtime.types import Integers, Reals
from .problem import Problem

LINEAR_GROUPS = ("Dooh", "Coov")


def irrep_momentum(irrep: int) -> int:
    """|m| of an orbital, or Lambda of a state."""
    return 2 * (irrep // 10) + (irrep % 10 >> 1 & 1)


def axial_generator(problem: Problem, orbsym: Integers) -> Reals | None:
    """The real antisymmetric matrix i Lz over the orbitals, or None if some lack a partner.

    Which combination of y orbitals is the partner of each x orbital, and with what sign, depends
    on how they were made. So the matrix is found from the integrals: a rotation about the axis
    leaves the forms u.h.u and (uu|uu) unchanged, for every vector u.
    """
    norb = problem.norb
    momenta = np.array([irrep_momentum(int(irrep)) for irrep in orbsym])
    partners = (orbsym[:, None] ^ orbsym[None, :] == 1) & (momenta > 0)
    xs, ys = np.nonzero(partners & (orbsym[:, None] % 2 == 0))
    if np.any(partners.sum(axis=0)[momenta > 0] == 0):
        return None
    generator = np.zeros((norb, norb))
    if xs.size == 0:
        return generator

    trials = np.random.default_rng(0).normal(size=(xs.size + 10, norb)) / np.sqrt(norb)
    rows, columns = np.tril_indices(norb)
    densities = trials[:, rows] * trials[:, columns] * np.where(rows == columns, 1, 2)
    fields = np.zeros((len(trials), norb, norb))
    fields[:, rows, columns] = densities @ ao2mo.restore(4, problem.eri[0], norb)
    fields[:, columns, rows] = fields[:, rows, columns]
    gradients = np.vstack([trials @ problem.h1e[0], np.einsum("tpq,tq->tp", fields, trials)])
    vectors = np.vstack([trials, trials])
    changes = gradients[:, xs] * vectors[:, ys] - gradients[:, ys] * vectors[:, xs]
    _, sizes, directions = np.linalg.svd(changes, full_matrices=False)
    # Orbitals optimised for one member of a degenerate pair of states are only nearly symmetric.
    null = directions[sizes <= max(1e-4 * sizes[0], 1e-7, sizes[-1])]
    # Any member of the null space pairs the orbitals; each shell then gets its own |m|.
    generator[xs, ys] = np.cos(np.arange(len(null))) @ null
    for irrep in np.unique(orbsym[xs]):
        block = np.ix_(orbsym == irrep, orbsym == irrep + 1)
        left, weights, right = np.linalg.svd(generator[block], full_matrices=False)
        if left.shape != right.shape or weights[-1] < 1e-3 * np.abs(generator).max():
            return None
        generator[block] = irrep_momentum(int(irrep)) * left @ right
    return generator - generator.T
