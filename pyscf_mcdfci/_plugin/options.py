"""The solver's options that need more than a check of their type."""

from typing import Any

import numpy as np

from .._model.problem import Problem
from .._runtime.advice import OptionError, option
from .._runtime.settings import Orbitals
from .._runtime.types import Reals

OPTIONS = (
    "conv_tol", "max_memory", "nroots", "spin", "wfnsym", "orbsym", "chkfile", "threads",
    "max_time", "max_steps", "callback", "scheme", "block_size", "tau", "step_tol", "dense_limit",
    "comm", "frozen", "natural_orbitals", "orbitals", "fixed_space",
)  # fmt: skip

_NAMES = {"given": Orbitals.GIVEN, "optimised": Orbitals.OPTIMISED, "optimized": Orbitals.OPTIMISED}
# A matrix may be as far from orthogonal as PySCF's orbitals are. Beyond rounding it is mended.
_NEARLY_ORTHOGONAL = 1e-6
_ROUNDING = 1e-12


def read_orbitals(value: Any, problem: Problem) -> Orbitals | Reals:
    """None is accepted, since it is the `rotation` of a vector in the given orbitals."""
    if value is None or (isinstance(value, str) and value == "given"):
        return Orbitals.GIVEN
    chosen = _NAMES.get(value) if isinstance(value, str) else _rotation(value, problem.norb)
    if chosen is None:
        raise ValueError(
            f"orbitals={value!r}: choose 'given' or 'optimised', or give an orthogonal matrix"
        )
    if not problem.restricted:
        raise UnsupportedOption(
            option("orbitals", value if isinstance(value, str) else "<matrix>"),
            " needs restricted integrals: use RHF or ROHF orbitals, or ",
            option("orbitals", "given"),
        )
    return chosen


class UnsupportedOption(OptionError, NotImplementedError):
    pass


def checked_rotation(value: Any, norb: int, name: str) -> Reals:
    """`value` as an orthogonal matrix."""
    matrix = np.asarray(value)
    if matrix.shape != (norb, norb) or matrix.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} has the shape {matrix.shape} and the type {matrix.dtype}: give a real "
            f"orthogonal matrix of shape ({norb}, {norb})"
        )
    matrix = np.array(matrix, dtype=float)
    for _ in range(2):
        excess = np.einsum("pi,pj->ij", matrix, matrix) - np.eye(norb)
        if not (worst := np.abs(excess).max()) <= _NEARLY_ORTHOGONAL:
            raise ValueError(
                f"{name} is not orthogonal, by {worst:.1e}: its columns must be orthonormal "
                "combinations of the active orbitals"
            )
        if worst > _ROUNDING:
            matrix -= np.einsum("pi,ij->pj", matrix, excess) / 2  # Newton's step to Loewdin's
    return matrix


def _rotation(value: Any, norb: int) -> Reals | None:
    is_array = isinstance(value, np.ndarray | list | tuple)
    return checked_rotation(value, norb, "orbitals") if is_array else None
