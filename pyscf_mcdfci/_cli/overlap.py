"""Recovers the overlap of the alpha and beta orbitals from unrestricted integrals.

<S^2> needs it, and a FCIDUMP file lacks it. If both sets span one space, the overlap U is
orthogonal, and the Coulomb matrix of any density is J in one set and U^T J U in the other. The
eigenvectors of one such pair give U up to a sign for each, and a second pair gives the signs.
"""

import numpy as np
from pyscf import ao2mo, lib
from scipy.sparse import csgraph

from .._runtime.types import Reals

# Both relative to the largest element of J. A gap or a coupling has to stand well above the
# mismatch that is put down to the file's rounding, or another U would fit as well.
_MISMATCH = 1e-6
_SIGNIFICANT = 2e-5
_ATTEMPTS = 5


def spin_overlap(norb: int, aa: Reals, ab: Reals, bb: Reals) -> Reals | None:
    """<alpha p|beta q> up to its sign, or None if the packed integrals do not fix it."""
    aa, bb = ao2mo.restore(4, aa, norb), ao2mo.restore(4, bb, norb)
    random = np.random.default_rng(0)
    for _ in range(_ATTEMPTS):
        # Random densities have no symmetry, so their Coulomb matrices have no degeneracy.
        densities = random.normal(size=(3, norb, norb))
        alpha = [_coulomb(aa, density) for density in densities]
        beta = [_coulomb(ab, density) for density in densities]
        scale = float(np.abs(alpha).max())
        overlap = _intertwiner(alpha, beta, _SIGNIFICANT * scale)
        if overlap is None:
            continue
        from_bb = [_coulomb(bb, overlap.T @ density @ overlap) for density in densities]
        mismatch = overlap.T @ np.array(alpha) @ overlap - np.array([beta, from_bb])
        if np.abs(mismatch).max() <= _MISMATCH * scale:
            return overlap
    return None


def _coulomb(eri: Reals, density: Reals) -> Reals:
    """Contracts the first pair of orbitals."""
    folded = density + density.T - np.diag(np.diag(density))
    return np.asarray(lib.unpack_tril(lib.pack_tril(folded) @ eri))


def _intertwiner(alpha: list[Reals], beta: list[Reals], significant: float) -> Reals | None:
    levels, left = np.linalg.eigh(alpha[0])
    _, right = np.linalg.eigh(beta[0])
    if np.any(np.diff(levels) <= significant):
        return None
    one, other = left.T @ alpha[1] @ left, right.T @ beta[1] @ right
    order, parents = csgraph.breadth_first_order(np.abs(one) > significant, 0, directed=False)
    if len(order) < len(levels):  # as on a lattice, where all Coulomb matrices commute
        return None
    signs = np.ones(len(levels))
    for index in order[1:]:
        parent = parents[index]
        signs[index] = signs[parent] * np.sign(one[parent, index] * other[parent, index])
    return np.asarray((left * signs) @ right.T)
