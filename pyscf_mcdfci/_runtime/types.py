"""Array types shared by the package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Words = NDArray[np.uint64]
Flags = NDArray[np.bool_]
Electrons = tuple[int, int]


def per_root(values: Reals) -> float | Reals:
    """A float for one root and an array for several, as in PySCF."""
    return float(values[0]) if len(values) == 1 else values
