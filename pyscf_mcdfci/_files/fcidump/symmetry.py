"""ORBSYM and ISYM: find the numbering that the integrals obey, and the target irrep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .header import Header, Layout
from .records import Kind, Records

_IRREP_COUNT = 8
# A forbidden integral up to this size is rounding; it enters the energy at second order.
_FORBIDDEN_TOLERANCE = 1e-7


class Symmetry(NamedTuple):
    """Zero-based irreps, whose product is XOR."""

    orbsym: tuple[int, ...] | None
    wfnsym: int | None
    label_base: int


class SymmetryCheck:
    """Tests each possible reading of ORBSYM against the integrals as they stream past."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._isym = header.isym.integer() if header.isym else 0
        self._step = 2 if header.layout is Layout.SPIN_ORBITALS else 1
        self._readings: dict[int, list[int]] = {}  # by label base, the likelier first
        self._failure: str | None = None

        labels = header.labels
        if labels is None or set(labels) in ({0}, {1}):
            return
        if self._step == 2 and labels[::2] != labels[1::2]:
            self._failure = "it differs between the alpha and the beta orbitals"
            return
        # PySCF's ids for linear molecules and atoms reduce to those of D2h modulo 10.
        readings = {1: [label - 1 for label in labels], 0: [label % 10 for label in labels]}
        for base, irreps in readings.items():
            if all(0 <= irrep < _IRREP_COUNT for irrep in irreps):
                self._readings[base] = irreps
        if not self._readings:
            self._failure = "its labels fit neither the numbering 1 to 8 nor PySCF's"

    def add(self, records: Records) -> None:
        """Discard the readings that these records break."""
        for base, irreps in list(self._readings.items()):
            irrep_of_index = np.array([0, *irreps], dtype=np.uint8)
            products = np.bitwise_xor.reduce(irrep_of_index[records.indices], axis=0)
            breaks = (
                (products != 0)
                & (np.abs(records.values) > _FORBIDDEN_TOLERANCE)
                & (records.kinds != Kind.ORBITAL_ENERGY)
            )
            if breaks.any():
                del self._readings[base]
                self._failure = f"the integrals break it ({records.locate(int(breaks.argmax()))})"

    def finish(self, notes: list[str]) -> Symmetry:
        """Return the symmetry to solve in, and append to `notes` whatever is set aside."""
        if not self._readings:
            if self._failure:
                notes.append(f"ORBSYM is ignored, and no symmetry is used: {self._failure}")
            if self._isym not in (0, 1):
                notes.append(f"ISYM={self._isym} is ignored: there are no usable ORBSYM labels")
            return Symmetry(None, None, 1)
        base, irreps = next(iter(self._readings.items()))
        orbsym = tuple(irreps[:: self._step])
        return Symmetry(orbsym, self._target(orbsym, base, notes), base)

    def _target(self, orbsym: Sequence[int], base: int, notes: list[str]) -> int | None:
        header, isym = self._header, self._isym
        if header.isym is None or isym == 0:
            return None
        if base == 0:  # PySCF writes ISYM=1 whatever the state
            if isym != 1:
                notes.append(
                    f"ISYM={isym} is ignored: beside zero-based ORBSYM labels it could mean "
                    f"irrep {isym} or {isym - 1}"
                )
            return None
        if not 1 <= isym <= _IRREP_COUNT:
            raise header.isym.refusal("is no irrep; give 1 to 8, or 0 for the lowest state of any")
        if isym == 1 and not _has_symmetric_determinant(orbsym, header.nelec):
            notes.append("ISYM=1 is ignored: no determinant of these electrons has that irrep")
            return None
        if header.electrons_overridden:
            notes.append(f"ISYM={isym} still applies, though the electrons are not the header's")
        return isym - 1


def _has_symmetric_determinant(orbsym: Sequence[int], nelec: tuple[int, int]) -> bool:
    # string_irreps[n]: the irreps that n electrons of one spin can have.
    string_irreps: list[set[int]] = [{0}] + [set() for _ in range(max(nelec))]
    for irrep in orbsym:
        for count in range(max(nelec), 0, -1):
            string_irreps[count] |= {product ^ irrep for product in string_irreps[count - 1]}
    return bool(string_irreps[nelec[0]] & string_irreps[nelec[1]])
