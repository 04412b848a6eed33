"""Arrays for listed integrals, which count their memory and notice two values for one integral."""

import math
import mmap

import numpy as np

from ..._model.asymmetry import GROSS, Asymmetry
from ..._model.pages import untouched_zeros
from ..._runtime.advice import BudgetError, option
from ..._runtime.deadline import Deadline
from ..._runtime.types import Flags, Reals
from .errors import FcidumpError
from .limits import WORKING_BYTES
from .records import Indices, Records

_PER_PAGE = mmap.PAGESIZE // 8
NO_SYMMETRY_REMEDY = (
    "export a Hermitian Hamiltonian in chemists' order, over real orbitals that are not all but "
    "dependent, with IUHF=1 if they are unrestricted"
)


def pair_index(p: Indices, q: Indices) -> Indices:
    """Return the place of zero-based (p, q) or (q, p) in a lower triangle packed by rows."""
    high = np.maximum(p, q)
    index: Indices = (high * (high + 1) >> 1) + np.minimum(p, q)
    return index


def is_listed(values: Reals) -> Flags:
    """A listed zero is kept as -0.0, so the bits of an element tell whether it has been listed."""
    return np.asarray(values.view(np.int64) != 0)


class Storage:
    """What the tables of one file share: the limits, and the record of their repeats."""

    def __init__(self, max_memory: float | None, deadline: Deadline) -> None:
        self._deadline = deadline
        self.repeats = Asymmetry()
        self.worst_repeat = ""  # where it is
        self._allowed = math.inf if max_memory is None else max_memory * 1e6
        self._taken = self._reserved = WORKING_BYTES

    def reserve(self, size: int) -> Reals:
        """Zeros that take no memory until `take` is told of their pages."""
        self._reserved += 8 * size
        return untouched_zeros(size)

    def take(self, count: int) -> None:
        """Called before every write, with the bytes that it will newly touch."""
        self._deadline.check()
        self._taken += count
        if not self._taken <= self._allowed:  # "not" also catches NaN
            raise BudgetError(
                option("max_memory"),
                f" leaves {self._allowed / 1e6:.0f} MB to read the file, which needs up to "
                f"{math.ceil(max(self._reserved, self._taken) / 1e6)} MB: raise it, or export "
                "fewer orbitals",
            )

    def compare(self, records: Records, others: Reals) -> None:
        """Takes note of how far each record is from another value for the same integral."""
        worst = self.repeats.worst
        differences = self.repeats.add(records.values, others)
        if self.repeats.worst > worst:
            record = int(differences.argmax())
            self.worst_repeat = f"{records.locate(record)} disagrees with {float(others[record])!r}"
            if self.repeats.worst > GROSS:
                self.require_rounding()

    def require_rounding(self) -> None:
        if not self.repeats.is_rounding():
            raise FcidumpError(
                f"{self.worst_repeat}, given for the same integral on another line; "
                + NO_SYMMETRY_REMEDY
            )


class Table:
    """Zeros into which listed integrals are assigned. Repeats are averaged, never added.

    The pages that a sparse file leaves alone take no memory.
    """

    def __init__(self, size: int, storage: Storage) -> None:
        self.values = storage.reserve(size)
        self.is_empty = True
        self._storage = storage
        self._touched = np.zeros(size // _PER_PAGE + 1, dtype=bool)

    def put(self, places: Indices, values: Reals) -> None:
        pages = places // _PER_PAGE
        fresh = np.unique(pages[~self._touched[pages]])
        self._storage.take(len(fresh) * mmap.PAGESIZE)
        self._touched[fresh] = True
        self.values[places] = np.where(values == 0, -0.0, values)
        self.is_empty &= not len(places)

    def assign(self, places: Indices, records: Records) -> None:
        values, earlier = records.values, self.values[places]
        self.put(places, values)
        self._storage.repeats.note_size(values)
        # Of the repeats within these records one has been kept; compare the others with it.
        for others in (self.values[places], np.where(is_listed(earlier), earlier, values)):
            if (differs := others != values).any():
                self._storage.compare(records, others)
                self.put(places[differs], (values[differs] + others[differs]) / 2)
