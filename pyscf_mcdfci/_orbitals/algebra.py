"""Small matrices without BLAS or LAPACK, whose bits vary with their threads.

An optimisation amplifies a difference in the last bit into other orbitals.
"""

import math

import numpy as np

from .. import _core
from .._runtime.types import Integers, Reals

# Of the exponential series, which is then exact to rounding for matrices of this norm.
_TERMS, _SERIES_NORM = 10, 1 / 8


def product(left: Reals, right: Reals) -> Reals:
    return np.asarray(np.einsum("ij,jk->ik", left, right))


def dot(left: Reals, right: Reals) -> float:
    return float(np.einsum("i,i", left.ravel(), right.ravel()))


def transformed(matrix: Reals, u: Reals) -> Reals:
    """u^T matrix u."""
    return product(u.T, product(matrix, u))


def exponential(generator: Reals) -> Reals:
    """By scaling and squaring. Blocks of zeros stay exact zeros."""
    norm = max(float(np.abs(generator).sum(axis=0).max()), _SERIES_NORM)
    squarings = math.ceil(math.log2(norm / _SERIES_NORM))
    result = identity = np.eye(len(generator))
    for order in range(_TERMS, 0, -1):
        result = identity + product(generator, result) / (order * 2**squarings)
    for _ in range(squarings):
        result = product(result, result)
    return result


def eigenpairs(symmetric: Reals, classes: Integers) -> tuple[Reals, Reals]:
    """Of the blocks within classes. Each class keeps its places, in ascending order."""
    values, vectors = np.zeros(len(classes)), np.zeros_like(symmetric)
    for label in np.unique(classes):
        members = np.flatnonzero(classes == label)
        block = np.ix_(members, members)
        values[members], vectors[block] = _core.orbitals.eigenpairs(symmetric=symmetric[block])
    return values, vectors


def orthonormalised(columns: Reals) -> Reals:
    """C (C^T C)^(-1/2): the orthonormal columns that are nearest to C."""
    if columns.shape[1] == 1:
        return columns / math.sqrt(dot(columns, columns))
    weights, directions = _core.orbitals.eigenpairs(symmetric=product(columns.T, columns))
    return product(columns, product(directions / np.sqrt(weights), directions.T))


def same_class(classes: Integers) -> Reals:
    """1 for the pairs of different orbitals that may be mixed, and otherwise 0."""
    return np.asarray((classes[:, None] == classes) - np.eye(len(classes)))


def random_rotation(classes: Integers, angle: float, seed: int) -> Reals:
    """Within the classes, by about `angle` for each pair."""
    noise = np.triu(np.random.default_rng(seed).uniform(-angle, angle, (len(classes),) * 2))
    return exponential((noise - noise.T) * same_class(classes))
