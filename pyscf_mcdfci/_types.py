"""Array types shared by the package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Words = NDArray[np.uint64]
Electrons = tuple[int, int]
