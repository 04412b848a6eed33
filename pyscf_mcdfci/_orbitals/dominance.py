"""Whether one determinant dominates a state, so that its orbitals leave little to gain."""

from collections.abc import Sequence

import numpy as np

from .._vectors.expansion import Expansion

# Where one basis function has this weight, the orbitals fit the state and no other is near. C2,
# which is as hard as such molecules get, has 0.7.
_DOMINANT_WEIGHT = 0.6


def is_multiconfigurational(parts: Sequence[Expansion]) -> bool:
    """A test that costs nothing, of the leading part of the states in the given orbitals."""
    return not all(map(_is_single_reference, parts))


def _is_single_reference(part: Expansion) -> bool:
    """Whether each column is led by one determinant, with no open shell that its spin can spare."""
    lone = np.bitwise_count(part.determinants[:, 0] ^ part.determinants[:, 1]).sum(axis=1)
    plain = lone == abs(part.nelec[0] - part.nelec[1])
    weights = np.square(part.values[plain]).max(axis=0, initial=0)
    return bool(part.group.largest(weights).min() >= _DOMINANT_WEIGHT)
