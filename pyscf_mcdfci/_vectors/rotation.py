"""Vectors in other orbitals than the caller's. header.py has the format."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.problem import space_shape
from .._runtime.ranks import Group
from .._runtime.types import Electrons, Reals
from .givens import rotated_determinants
from .shares import gathered, leading_part, own_share
from .sparse import (
    SparseVector,
    different_rotations,
    make_sparse,
    rotation_of,
    same_rotation,
    to_dense,
    without_rotation,
    words_of,
)

# The dense form of a space this size takes 160 MB, and is rotated in seconds.
_MOST_ROTATED = 2e7
_MOST_ROTATED_FOR_A_GUESS = 1e6
# Beyond, this many leading determinants say which state a vector is, at a few ms for each pair of
# orbitals.
_GUESS_SIZE = 4000


def can_rotate_exactly(norb: int, nelec: Electrons) -> bool:
    return math.prod(space_shape(norb, nelec)) <= _MOST_ROTATED


def moved(
    share: SparseVector,
    space: tuple[int, Electrons],
    source: Reals | None,
    destination: Reals | None,
    group: Group,
    exactly: bool = True,
) -> SparseVector:
    """The state from the orbitals of one rotation in those of another, or else its leading part."""
    if same_rotation(source, destination):
        return share
    identity = np.eye(space[0])
    u = (identity if source is None else source).T
    u = u @ (identity if destination is None else destination)
    if exactly:
        whole = gathered(share, *space, group)
        return own_share(group.from_leader(lambda: to_dense(whole, *space, u.T)), *space, group)
    records = words_of(leading_part(share, *space, group, _GUESS_SIZE))
    return own_share(
        make_sparse(*rotated_determinants(records, u, _GUESS_SIZE), *space), *space, group
    )


def in_common_orbitals(
    vectors: Sequence[Any], space: tuple[int, Electrons], group: Group
) -> tuple[list[SparseVector], Reals | None]:
    """This rank's shares of the user's vectors, and the rotation that they all are in."""
    vectors = [v[0] if isinstance(v, list | tuple) and len(v) == 1 else v for v in vectors]
    rotations = [rotation_of(vector) for vector in vectors]
    shares = [own_share(without_rotation(vector, space[0]), *space, group) for vector in vectors]
    if all(same_rotation(rotations[0], other) for other in rotations[1:]):
        return shares, rotations[0] if rotations else None
    if not can_rotate_exactly(*space):
        raise different_rotations()
    pairs = zip(shares, rotations, strict=True)
    return [moved(share, space, rotation, None, group) for share, rotation in pairs], None


def as_guesses(
    vectors: Sequence[Any], space: tuple[int, Electrons], group: Group
) -> tuple[list[SparseVector], Reals | None]:
    """Like `in_common_orbitals`, but roughly where it cannot be exact."""
    rotations = [rotation_of(vector) for vector in vectors]
    shares = [own_share(without_rotation(vector, space[0]), *space, group) for vector in vectors]
    common = rotations[0] if rotations else None
    pairs = zip(shares, rotations, strict=True)
    return [guess_in(common, share, rotation, space, group) for share, rotation in pairs], common


def guess_in(
    destination: Reals | None,
    share: SparseVector,
    source: Reals | None,
    space: tuple[int, Electrons],
    group: Group,
) -> SparseVector:
    exactly = math.prod(space_shape(*space)) <= _MOST_ROTATED_FOR_A_GUESS
    return moved(share, space, source, destination, group, exactly)
