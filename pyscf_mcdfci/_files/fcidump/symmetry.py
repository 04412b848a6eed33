"""ORBSYM and ISYM: find the numbering that the integrals obey, and the target irrep."""

from typing import NamedTuple

import numpy as np

from ..._model.symmetry import FORBIDDEN, sector_sizes
from ..._runtime.types import Flags
from .errors import FcidumpError
from .header import Header, Layout, Writer
from .records import Kind, Records

ANY_IRREP = "any"
_IRREP_COUNT = 8
# A forbidden integral up to this size is rounding; it enters the energy at second order.
_FORBIDDEN_TOLERANCE = 1e-7
# So is one of up to this many times the difference between the file's repeats.
_NOISE_MARGIN = 10


class Symmetry(NamedTuple):
    """Zero-based irreps, whose product is XOR."""

    orbsym: tuple[int, ...] | None
    wfnsym: int | None
    label_base: int


class SymmetryCheck:
    """Tests each possible reading of ORBSYM against the integrals as they stream past."""

    def __init__(self, header: Header, irrep: int | str | None) -> None:
        """`irrep` replaces ISYM: a number as in the file, or ANY_IRREP."""
        self._header, self._irrep = header, irrep
        self._isym = header.isym.integer() if header.isym and irrep is None else 0
        self._step = 2 if header.layout is Layout.SPIN_ORBITALS else 1
        self._readings: dict[int, list[int]] = {}  # by label base
        self._breaches: dict[int, tuple[float, str]] = {}  # the largest forbidden integral of each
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
            if min(labels) >= 0 and all(0 <= irrep < _IRREP_COUNT for irrep in irreps):
                self._readings[base] = irreps
        if not self._readings:
            self._failure = "its labels fit neither the numbering 1 to 8 nor PySCF's"

    def add(self, records: Records) -> None:
        for base, irreps in list(self._readings.items()):
            irrep_of_index = np.array([0, *irreps], dtype=np.uint8)
            products = np.bitwise_xor.reduce(irrep_of_index[records.indices], axis=0)
            forbidden = (products != 0) & (records.kinds != Kind.ORBITAL_ENERGY)
            sizes = np.abs(records.values) * forbidden
            if sizes.max() > self._breaches.get(base, (_FORBIDDEN_TOLERANCE,))[0]:
                self._breaches[base] = float(sizes.max()), records.locate(int(sizes.argmax()))
        self._discard_breached(FORBIDDEN)

    def mix(self, mixed: Flags) -> None:
        """[p, q]: whether the new orbital q holds some of the file's orbital p."""
        for base, irreps in list(self._readings.items()):
            if np.not_equal.outer(irreps, irreps)[mixed].any():
                del self._readings[base]
                self._failure = "the real orbitals combine different labels"

    def finish(self, noise: float, notes: list[str]) -> Symmetry:
        """Return the symmetry to solve in, and append to `notes` whatever is set aside."""
        self._discard_breached(_NOISE_MARGIN * noise)
        if not self._readings:
            return self._without_labels(notes)
        base = self._base()
        wfnsym = self._target(base, notes) if self._irrep is None else self._chosen(base, notes)
        return Symmetry(tuple(self._readings[base][:: self._step]), wfnsym, base)

    def _discard_breached(self, tolerance: float) -> None:
        for base, (size, place) in self._breaches.items():
            if size > tolerance and base in self._readings:
                del self._readings[base]
                self._failure = f"the integrals break it ({place})"

    def _without_labels(self, notes: list[str]) -> Symmetry:
        if isinstance(self._irrep, int):
            why = f" ({self._failure})" if self._failure else ""
            raise FcidumpError(
                f"--irrep {self._irrep}: there are no usable ORBSYM labels{why}; leave the flag out"
            )
        if self._failure:
            notes.append(f"ORBSYM is ignored, and no symmetry is used: {self._failure}")
        if self._isym not in (0, 1):
            notes.append(f"ISYM={self._isym} is ignored: there are no usable ORBSYM labels")
        return Symmetry(None, None, 1)

    @property
    def _is_ambiguous(self) -> bool:
        """Whether both numberings fit the integrals, and the header may be PySCF's.

        One-based files nearly always begin with a totally symmetric orbital.
        """
        writer = self._header.writer
        return len(self._readings) == 2 and (
            writer is Writer.PYSCF or (writer is Writer.UNKNOWN and self._readings[1][0] != 0)
        )

    def _base(self) -> int:
        if len(self._readings) == 1:
            return next(iter(self._readings))
        if not self._is_ambiguous:
            return 1
        if isinstance(self._irrep, int):
            return (
                0 if self._has_state(self._irrep, 0) and not self._has_state(self._irrep, 1) else 1
            )
        return 1 if self._readings[1][0] == 0 else 0

    def _has_state(self, number: int, base: int) -> bool:
        return number - base in self._state_irreps(base)

    def _state_irreps(self, base: int) -> set[int]:
        orbsym = np.array(self._readings[base][:: self._step])
        return {sector.label for sector in sector_sizes(orbsym, self._header.nelec, paired=False)}

    def _chosen(self, base: int, notes: list[str]) -> int | None:
        number = self._irrep
        if not isinstance(number, int):
            return None
        if not 0 <= number - base < _IRREP_COUNT:
            raise FcidumpError(
                f"--irrep {number}: this file numbers its irreps from {base} to "
                f"{base + _IRREP_COUNT - 1}"
            )
        # The numbering makes no difference for an odd count of electrons and two labels.
        same_states = sum(self._header.nelec) % 2 and len(set(self._readings[base])) <= 2
        if self._is_ambiguous and base == 1 and self._has_state(number, 0) and not same_states:
            notes.append(
                f"--irrep {number} is counted from 1, as by Molpro, though ORBSYM would also fit "
                "PySCF's numbering from 0"
            )
        return number - base

    def _target(self, base: int, notes: list[str]) -> int | None:
        header, isym = self._header, self._isym
        if header.isym is None or isym == 0:
            return None
        if self._is_ambiguous:
            if len(self._state_irreps(base)) > 1:
                notes.append(
                    "ISYM=1 is ignored, and the lowest state of any irrep is found: ORBSYM fits "
                    "both Molpro's numbering from 1 and PySCF's from 0, and PySCF writes ISYM=1 "
                    f"for every state. Irreps are shown counted from {base}; choose one by --irrep"
                )
            return None
        if base == 0:  # PySCF writes ISYM=1 whatever the state
            if isym != 1:
                notes.append(
                    f"ISYM={isym} is ignored: beside zero-based ORBSYM labels it could mean "
                    f"irrep {isym} or {isym - 1}"
                )
            return None
        if not 1 <= isym <= _IRREP_COUNT:
            raise header.isym.refusal("is no irrep; give 1 to 8, or choose one by --irrep")
        if isym == 1 and not self._has_state(1, base):
            notes.append("ISYM=1 is ignored: no determinant of these electrons has that irrep")
            return None
        if header.electrons_overridden:
            notes.append(f"ISYM={isym} still applies, though the electrons are not the header's")
        return isym - 1
