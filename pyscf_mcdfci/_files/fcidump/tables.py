"""Packed integral arrays that notice when a file gives two values for one integral."""

import numpy as np

from .records import Indices, Reals, Records

# Admits the last digit of a file written to six decimals. Relative for values above 1.
_REPEAT_TOLERANCE = 2e-6


def pair_count(size: int) -> int:
    return size * (size + 1) // 2


def pair_index(p: Indices, q: Indices) -> Indices:
    """Return the place of zero-based (p, q) or (q, p) in a lower triangle packed by rows."""
    high = np.maximum(p, q)
    index: Indices = (high * (high + 1) >> 1) + np.minimum(p, q)
    return index


class Table:
    """An array of zeros into which listed integrals are assigned, never added.

    A listed zero is kept as -0.0, so the bits of an element tell whether it has been listed.
    That needs no second array, and the pages that a sparse file leaves alone stay untouched.
    """

    def __init__(self, *shape: int) -> None:
        self.array: Reals = np.zeros(shape)
        self.is_empty = True
        self._flat = self.array.reshape(-1)

    def assign(self, places: Indices, records: Records) -> None:
        """Store the records' values at flat positions."""
        if not len(records):
            return
        self.is_empty = False
        values = records.values
        earlier = self._flat[places]
        self._flat[places] = np.where(values == 0, -0.0, values)
        listed = earlier.view(np.int64) != 0
        if listed.any():
            _refuse_disagreement(records, np.where(listed, earlier, values))
        # Of the repeats within these records one has been kept; compare the others with it.
        _refuse_disagreement(records, self._flat[places])

    def assign_element(self, row: Indices, column: Indices, records: Records) -> None:
        self.assign(row * len(self.array) + column, records)

    def assign_symmetric(self, row: Indices, column: Indices, records: Records) -> None:
        high, low = np.maximum(row, column), np.minimum(row, column)
        self.assign_element(high, low, records)
        self.array[low, high] = self.array[high, low]


def _refuse_disagreement(records: Records, others: Reals) -> None:
    values = records.values
    if (values == others).all():
        return
    with np.errstate(over="ignore"):
        differs = np.abs(values - others) > _REPEAT_TOLERANCE * np.maximum(1, np.abs(values))
    if differs.any():
        record = int(differs.argmax())
        raise records.refusal(
            record,
            f"disagrees with {float(others[record])!r}, given for the same integral on another "
            "line; export real orbitals in chemists' order, with IUHF=1 if they are unrestricted",
        )
