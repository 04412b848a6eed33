"""How a sparse vector carries its rotation, in the one place that PySCF's chkfile keeps: its data.

The coefficient's field is then named `rotated_v1`, which release 0.1.0 refuses to read. The array
opens with 1 + norb^2 records of zero coefficient. The first word of `alpha` holds norb in the first
of them, and the bits of the matrix, row by row, in the others.
"""

from typing import Any

import numpy as np

from .._runtime.types import Reals

ROTATED = "rotated_v1"
_ANY_VERSION = "rotated_v"
# Far above rounding, and far below what would shift an energy noticeably.
_ORTHOGONALITY = 1e-8


def is_rotated(vector: Any) -> bool:
    """For any array with the three fields of a sparse vector."""
    return bool(vector.dtype.names[2].startswith(_ANY_VERSION))


def is_orthogonal(matrix: Reals) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.abs(matrix.T @ matrix - np.eye(len(matrix))).max() <= _ORTHOGONALITY)


def header_length(norb: int) -> int:
    return 1 + norb * norb


def write_header(vector: Any, rotation: Reals) -> None:
    words = np.asarray(vector)["alpha"][:, 0, 0]
    words[0] = len(rotation)
    words[1 : header_length(len(rotation))] = np.ravel(rotation).view(np.uint64)


def read_header(vector: Any) -> Reals:
    name = vector.dtype.names[2]
    if name != ROTATED and not name.startswith(ROTATED + "_"):
        raise ValueError(f"this vector has the newer format {name}: upgrade pyscf-mcdfci")
    if vector.ndim == 2 and vector.shape[1] == 1 and len(vector):
        words = np.asarray(vector)["alpha"][:, 0, 0]
        norb = int(words[0])
        if norb and header_length(norb) <= len(words):
            matrix = np.array(words[1 : header_length(norb)]).view(float).reshape(norb, norb)
            if is_orthogonal(matrix):
                return matrix
    raise ValueError(
        f"this array of shape {vector.shape} is not one whole vector in rotated orbitals: take one "
        "root at a time, and shorten it with truncated(n) rather than by slicing"
    )
