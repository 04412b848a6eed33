"""Brings a vector into new active orbitals, as PySCF asks for with `natorb=True`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._model.problem import space_shape
from .._model.target import in_orbitals
from .._runtime.context import Context
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.ranks import Group
from .._runtime.types import Electrons, Reals
from .._vectors.expansion import merge
from .._vectors.rotation import can_rotate_exactly, moved
from .._vectors.shares import as_share, own_share
from .._vectors.sparse import (
    SparseVector,
    coefficients_of,
    determinants_of,
    make_sparse,
    of_one_length,
    rotation_of,
    with_rotation,
    without_rotation,
)
from .answer import answer
from .request import Request
from .result import Result

# An exact rotation fills the space. The smallest coefficients, of this much weight in all, go.
_DROPPED_WEIGHT = 1e-14
# For each determinant of the space: the dense form, its sorted addresses and the records.
_ROTATION_BYTES = 72


def relabelled(vector: Any, space: tuple[int, Electrons], u: Reals, group: Group) -> SparseVector:
    """The same coefficients, with the rotation that their orbitals have over the new ones."""
    rotation = rotation_of(vector)
    plain = without_rotation(vector, space[0])
    own_share(plain, *space, group)  # checks it
    return with_rotation(plain, u.T if rotation is None else u.T @ rotation)


def in_new_orbitals(result: Result, u: Reals, context: Context) -> list[SparseVector]:
    """The roots over determinants of the orbitals that are the columns of `u`."""
    problem, group = result.problem, context.group
    space = problem.norb, problem.nelec
    question = in_orbitals(problem, result.target, u, group)
    needed = _ROTATION_BYTES * len(result.vectors) * math.prod(space_shape(*space))
    fits = resident_bytes() + needed < context.settings.max_memory * MEGABYTE
    exactly = can_rotate_exactly(*space) and group.all(fits)
    shares = [own_share(vector, *space, group) for vector in result.vectors]
    vectors = [moved(share, space, None, u, group, exactly) for share in shares]
    if exactly:
        vectors = [_without_dust(vector, space) for vector in vectors]
    else:
        vectors = _solved_again(Request(*question, dense=False, guesses=vectors), context)
    return [as_share(vector, group) for vector in of_one_length(vectors, *space)]


def _without_dust(vector: SparseVector, space: tuple[int, Electrons]) -> SparseVector:
    """`vector` is sorted by falling size."""
    values = coefficients_of(vector)
    kept = np.count_nonzero(np.cumsum(values[::-1] ** 2) > _DROPPED_WEIGHT)
    return make_sparse(determinants_of(vector)[:kept], values[:kept], *space)


def _solved_again(request: Request, context: Context) -> list[SparseVector]:
    """Follows the guesses. Degenerate roots are then turned to overlap with them most."""
    result = answer(replace(request, follow=True), context)
    context.raise_interruption()
    result.warn(context.log)
    group, roots = context.group, len(request.guesses)
    space = request.problem.norb, request.problem.nelec
    solved = [own_share(vector, *space, group) for vector in result.vectors]
    both = merge([*solved, *request.guesses], *space, group)
    gaps = np.abs(result.energies[:, None] - result.energies)
    overlaps = both.gram()[:roots, roots:] * (gaps < 4 * result.conv_tol)
    left, _, right = np.linalg.svd(overlaps)
    turned = both.combined(np.vstack([left @ right, np.zeros((roots, roots))]))
    return [turned.unfolded(root) for root in range(roots)]
