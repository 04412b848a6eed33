"""PySCF's array over alpha and beta strings: to and from lists, and in other orbitals.

These functions are for up to `MOST_ORBITALS` orbitals.
"""

import numpy as np

from .. import _core
from .._model.problem import space_shape
from .._runtime.ranks import ALONE, Group
from .._runtime.types import Electrons, Reals, Words

MOST_ORBITALS = _core.dense.MOST_ORBITALS


def common_instructions(group: Group = ALONE) -> str:
    """The widest vector instructions that all ranks have, so that all of them round alike."""
    available = _core.dense.instruction_sets()
    return available[0 if group.size == 1 else -int(group.least(len(available)))]


def array_of(
    determinants: Words,
    values: Reals,
    norb: int,
    nelec: Electrons,
    parity: int = 0,
    column: int = 0,
) -> Reals:
    """From `values` of shape (n, columns), as an Expansion has them. Repeated rows add up."""
    return _core.dense.as_array(
        norb=norb,
        electrons=nelec,
        determinants=determinants,
        values=values,
        parity=parity,
        column=column,
    )


def listing_of(vector: Reals, norb: int, nelec: Electrons) -> tuple[Words, Reals]:
    """The determinants that are not zero, and their values. The larger come first, nearly."""
    matrix = np.reshape(vector, space_shape(norb, nelec))
    determinants, values = _core.dense.as_listing(norb=norb, electrons=nelec, vector=matrix)
    return determinants, values[:, 0]


def rotated_array(vector: Reals, norb: int, nelec: Electrons, u: Reals, threads: int = 1) -> Reals:
    """c'[K, L] = sum over I, J of det(u[I, K]) det(u[J, L]) c[I, J].

    That is the same state over the columns of `u`, if they are orthonormal. `u` has the shape
    (norb, norb), or (2, norb, norb) for alpha and beta.
    """
    return _core.dense.rotated(
        norb=norb,
        electrons=nelec,
        vector=np.reshape(vector, space_shape(norb, nelec)),
        matrices=list(np.broadcast_to(u, (2, norb, norb))),
        instructions=common_instructions(),
        threads=threads,
    )
