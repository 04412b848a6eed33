"""Tells rounding from a real lack of symmetry, in integrals that should be equal."""

import numpy as np

from .._runtime.types import Reals

# The last digit of a file written to six decimals.
_LAST_DIGIT = 2e-6
# What a nearly dependent basis usually leaves, for integrals of order 1.
_ROUNDING = 3e-5
# No integral that is less certain than this is of any use, whatever the cause.
GROSS = 5e-3
# A transformation loses digits as the product of the norms of four orbitals' coefficients. So its
# worst errors come in a crowd, and the typical error is smaller by orders of magnitude. A wrong
# element stands alone, and a Hamiltonian of lower symmetry differs everywhere.
_CROWD, _CROWD_DECADES, _TYPICAL_DECADES = 20, 2, 4
_DECADES = 18


class Asymmetry:
    """Collects the differences, which are relative for values above 1."""

    def __init__(self) -> None:
        self.worst = 0.0
        self._largest_value = 0.0
        self._counts = np.zeros(_DECADES + 1, dtype=np.int64)  # [d]: differences of about 10^-d

    def note_size(self, values: Reals) -> None:
        """Integrals that have no image still set the scale."""
        self._largest_value = max(self._largest_value, float(np.abs(values).max(initial=0)))

    def add(self, values: Reals, images: Reals) -> Reals:
        """Returns the differences."""
        self.note_size(values)
        with np.errstate(over="ignore"):
            differences: Reals = np.abs(values - images) / np.maximum(1, np.abs(values))
        self.worst = max(self.worst, float(differences.max(initial=0)))
        self._counts += np.bincount(_decade(differences[differences > 0]), minlength=_DECADES + 1)
        return differences

    def is_rounding(self) -> bool:
        scale = min(1.0, self._largest_value)
        if self.worst <= max(_LAST_DIGIT, _ROUNDING * scale):
            return True
        at_least = self._counts.cumsum()[_decade(np.array(self.worst)) :]
        return bool(
            self.worst <= GROSS * scale
            and at_least[_CROWD_DECADES] >= _CROWD
            and 2 * at_least[_TYPICAL_DECADES - 1] < at_least[-1]
        )


def _decade(differences: Reals) -> np.ndarray[tuple[int, ...], np.dtype[np.int64]]:
    return np.asarray(-np.log10(differences.clip(10.0**-_DECADES, 1))).astype(np.int64)
