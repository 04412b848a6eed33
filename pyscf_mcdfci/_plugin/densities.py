"""The density matrices that were last computed, since CASSCF asks for them again and again."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from .._runtime.types import Electrons, Reals
from .._vectors.sparse import is_share

# Smaller vectors are solved again faster than they are remembered.
_LEAST_REMEMBERED = 4000
_MOST_REMEMBERED_BYTES = 64e6


def digest(ci: Any, norb: int, nelec: Electrons, threads: int = 1) -> tuple[int, ...]:
    data = np.ascontiguousarray(ci).view(np.ndarray).reshape(-1).view(np.uint8)
    return norb, *nelec, len(data), _core.checksum(data, threads=threads)


@dataclass(frozen=True)
class Densities:
    """The spin-traced density matrices of the vector with this digest."""

    key: tuple[int, ...]
    dm1: Reals
    dm2: Reals

    @staticmethod
    def worthwhile(ci: Any, norb: int) -> bool:
        return (
            isinstance(ci, np.ndarray)
            and (ci.size >= _LEAST_REMEMBERED or is_share(ci))
            and 8 * norb**4 <= _MOST_REMEMBERED_BYTES
        )
