"""Moves vectors between the members of a spin multiplet."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._runtime.ranks import Group
from .._runtime.types import Electrons, Reals
from .expansion import Expansion
from .sparse import SparseVector, coefficients_of, determinants_of, make_sparse

# What is left of a vector that lacks the spin for the new Ms is its rounding and truncation.
_VANISHING_NORM = 1e-6


@dataclass(frozen=True)
class Image:
    vectors: Expansion  # not normalised, with the rows by falling weight
    kept: Reals  # the share of each column's weight that the rows hold
    cut: bool  # whether the limit on the rows left anything out


def ladder_image(
    vectors: Expansion,
    wanted: Electrons,
    *,
    parity: int = 0,
    most_rows: float = math.inf,
) -> Image:
    """(S-)^k / k! times the columns, or (S+)^k / k!, with the k that leads to `wanted`.

    The columns are over determinants. The image is projected on `parity`, and keeps its largest
    rows: at most `most_rows` on all ranks together.
    """
    determinants, values, kept, cut = _core.spin_ladder(
        vectors.norb,
        vectors.determinants,
        vectors.values,
        steps=vectors.nelec[0] - wanted[0],
        parity=parity,
        most_rows=most_rows,
        group=vectors.group,
    )
    image = Expansion(vectors.norb, wanted, parity, determinants, values, group=vectors.group)
    return Image(image, kept, cut)


def with_projection(
    vector: SparseVector, norb: int, nelec: Electrons, wanted: Electrons, group: Group
) -> SparseVector:
    """The vector moved to another Ms by the ladder operators, normalised unless it vanishes."""
    if nelec == wanted:
        return vector
    column = coefficients_of(vector)[:, None]
    source = Expansion(norb, nelec, 0, determinants_of(vector), column, group=group)
    image = ladder_image(source, wanted).vectors
    norm = math.sqrt(image.gram()[0, 0])
    scale = 1 / norm if norm > _VANISHING_NORM else 0
    return make_sparse(image.determinants, scale * image.values[:, 0], norb, wanted)


def orthonormalised(vectors: Expansion) -> Expansion:
    """The nearest orthonormal columns, C (C^T C)^(-1/2) with C normalised first (Loewdin).

    The ladder operators scale each total spin in its own way, so truncated roots, which hold traces
    of other spins, do not stay orthogonal by themselves.
    """
    gram = vectors.gram()
    scales = np.diag(gram) ** -0.5
    weights, directions = np.linalg.eigh(gram * np.outer(scales, scales))
    return vectors.combined(scales[:, None] * (directions / np.sqrt(weights)) @ directions.T)
