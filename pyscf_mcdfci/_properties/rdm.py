"""Density matrices in PySCF's conventions: dm1[p,q] = <q+ p> and dm2[p,q,r,s] = <p+ r+ s q>."""

from dataclasses import replace

import numpy as np

from .. import _core
from .._runtime.types import Integers, Reals
from .._vectors.expansion import Expansion
from .dense import fills_its_space, listed_density_matrices


def density_matrices(vectors: Expansion, two_body_blocks: int, threads: int) -> tuple[Reals, Reals]:
    """Between the first column and the last, which need not be normalised.

    Returns dm1 for each spin, and 0, 1 (spin-traced) or 3 (aa, ab, bb) blocks of dm2.
    """
    if fills_its_space(vectors):
        return listed_density_matrices(vectors, two_body_blocks, threads)
    norb = vectors.norb
    norms = np.sqrt(np.diag(vectors.gram()))
    if not norms.all():
        return np.zeros((2, norb, norb)), np.zeros((two_body_blocks, *(norb,) * 4))
    if np.abs(norms - 1).max() > 0.01:  # the core's fixed-point sums need about unit norms
        one, two = density_matrices(
            replace(vectors, values=vectors.values / norms), two_body_blocks, threads
        )
        two *= norms[0] * norms[-1]
        return one * norms[0] * norms[-1], two
    one, two = _core.density_matrices(
        norb,
        vectors.determinants,
        vectors.values,
        parity=vectors.parity,
        two_body_blocks=two_body_blocks,
        threads=threads,
        group=vectors.group,
    )
    return np.ascontiguousarray(one.transpose(0, 2, 1)), two


def undo_normal_order(dm1: Reals, dm2: Reals) -> None:
    """Turns a same-spin or spin-traced dm2 into <p+ q r+ s>, PySCF's `reorder=False`."""
    for orbital in range(len(dm1)):
        dm2[:, orbital, orbital, :] += dm1.T


def natural_rotation(dm1: Reals, labels: Integers | None) -> tuple[Reals, Integers | None]:
    """The natural orbitals as columns, by falling occupation, and the label that each one keeps."""
    classes = np.zeros(len(dm1), dtype=int) if labels is None else labels
    rotation, occupations = np.zeros_like(dm1), np.zeros(len(dm1))
    for label in np.unique(classes):
        block = np.ix_(classes == label, classes == label)
        occupations[classes == label], rotation[block] = np.linalg.eigh(dm1[block])
    order = np.argsort(-occupations.round(10), kind="stable")
    return rotation[:, order], None if labels is None else labels[order]


def in_callers_orbitals(blocks: Reals, rotation: Reals | None) -> Reals:
    """Density matrices of shape (spin blocks, norb, ...), from the orbitals of `rotation`.

    Each index goes as d[p] = sum_i rotation[p, i] d[i]. They are overwritten, one slice at a time,
    so that no second copy is needed.
    """
    if rotation is None:
        return blocks
    for block in blocks:
        halves = [block[None, None]] if block.ndim == 2 else [block, block.transpose(2, 3, 0, 1)]
        for half in halves:
            for part in half:
                # Not BLAS, whose bits vary with its threads.
                turned = np.einsum("nij,qj->niq", np.ascontiguousarray(part), rotation)
                part[...] = np.einsum("pi,niq->npq", rotation, turned)
    return blocks
