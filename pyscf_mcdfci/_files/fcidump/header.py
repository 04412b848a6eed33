"""The meaning of the header: orbitals, electrons, layout, and hints about the body."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from ..._model.problem import MAX_ORBITALS
from .errors import refusal
from .namelist import Entry, Namelist, read_namelist
from .text import Chunk

_KEYS = {
    *("NORB", "NORBS", "NELEC", "MS2", "ORBSYM", "ISYM", "CORE", "UHF", "IUHF"),
    *("SYMLZ", "KSYM", "NPROP", "TREL", "ST", "IGENERAL", "ITGENERAL"),
}
_NO_LZ = -20  # NECI's placeholder in SYMLZ
# The keys that PySCF writes, in its order, and then its very layout.
_PYSCF_KEYS = re.compile(
    r"\W*FCI\s+NORB[=\s\d,]+NELEC[=\s\d,]+(MS2[-=\s\d,]+)?ORBSYM[=\s\d,]+ISYM[=\s1,]+&END", re.I
)
_PYSCF_LAYOUT = re.compile(
    r" &FCI NORB=[ \d]{4},NELEC=[ \d]{2,},MS2=-?\d+,\n  ORBSYM=[\d,]+\d\n  ISYM=1,\n &END"
)


class Writer(Enum):
    """Told by the look of the header. ORBSYM and ISYM mean something else to PySCF."""

    PYSCF = auto()
    UNKNOWN = auto()
    NOT_PYSCF = auto()


class Layout(Enum):
    """How the body tells the spins apart."""

    RESTRICTED = auto()
    SPIN_BLOCKS = auto()  # IUHF=1
    SPIN_ORBITALS = auto()  # UHF=.TRUE.


@dataclass(frozen=True)
class Header:
    """What the header says, with the caller's electrons applied."""

    layout: Layout
    norb: int  # spatial orbitals
    max_index: int  # NORB as written
    norb_entry: Entry
    nelec: tuple[int, int]
    electrons_overridden: bool
    labels: list[int] | None  # ORBSYM as written, one for each index
    isym: Entry | None
    core: Entry | None
    writer: Writer
    announces_complex: bool  # a key speaks of orbitals of definite Lz or momentum
    axial_momenta: list[int] | None  # SYMLZ, if it tells orbitals apart
    general: Entry | None  # block2's flag, which it also sets for spin orbitals
    transcorrelated: bool


def read_header(
    chunks: Iterator[Chunk], nelec: int | None, ms2: int | None
) -> tuple[Header, Iterator[Chunk]]:
    """Return the header and the text that follows it."""
    namelist, body = read_namelist(chunks, _KEYS)
    entries = namelist.entries
    if spinors := _is_true(entries, "TREL"):
        raise spinors.refusal(
            "marks relativistic spinors, where NORB does not count spatial orbitals: not "
            "supported; export a spin-free Hamiltonian"
        )
    layout = _layout(entries)
    norb_entry = _norb_entry(namelist)
    norb = _spatial_orbitals(norb_entry, layout)
    max_index = norb_entry.integer()
    header = Header(
        layout=layout,
        norb=norb,
        max_index=max_index,
        norb_entry=norb_entry,
        nelec=_electrons(namelist, norb, nelec, ms2),
        electrons_overridden=any(
            given is not None and key in entries and entries[key].words != [str(given)]
            for key, given in (("NELEC", nelec), ("MS2", ms2))
        ),
        labels=_labels(entries["ORBSYM"], max_index) if "ORBSYM" in entries else None,
        isym=entries.get("ISYM"),
        core=entries.get("CORE"),
        writer=_writer(namelist),
        announces_complex=_announces_complex(entries),
        axial_momenta=_axial_momenta(entries, max_index),
        general=_is_true(entries, "IGENERAL", "ITGENERAL"),
        transcorrelated=_is_true(entries, "ST") is not None,
    )
    return header, body


def _is_true(entries: dict[str, Entry], *keys: str) -> Entry | None:
    return next((entries[key] for key in keys if key in entries and entries[key].logical()), None)


def _writer(namelist: Namelist) -> Writer:
    if _PYSCF_LAYOUT.match(namelist.text):
        return Writer.PYSCF
    return Writer.UNKNOWN if _PYSCF_KEYS.match(namelist.text) else Writer.NOT_PYSCF


def _announces_complex(entries: dict[str, Entry]) -> bool:
    def values(key: str) -> set[int]:
        return set(entries[key].integers()) if key in entries else set()

    return bool(
        "KSYM" in entries
        or values("SYMLZ") - {0, _NO_LZ}
        or values("NPROP") - {0, 1}
        or min(values("ORBSYM"), default=0) < 0
    )


def _axial_momenta(entries: dict[str, Entry], max_index: int) -> list[int] | None:
    momenta = entries["SYMLZ"].integers() if "SYMLZ" in entries else []
    return momenta if len(momenta) == max_index and len(set(momenta)) > 1 else None


def _layout(entries: dict[str, Entry]) -> Layout:
    blocks, spin_orbitals = _is_true(entries, "IUHF"), _is_true(entries, "UHF")
    if blocks and spin_orbitals:
        raise spin_orbitals.refusal(
            "beside IUHF=1 is ambiguous; keep IUHF=1 if NORB counts spatial orbitals, "
            "or UHF=.TRUE. if it counts spin orbitals"
        )
    if blocks:
        return Layout.SPIN_BLOCKS
    return Layout.SPIN_ORBITALS if spin_orbitals else Layout.RESTRICTED


def _norb_entry(namelist: Namelist) -> Entry:
    given = [namelist.entries[key] for key in ("NORB", "NORBS") if key in namelist.entries]
    if not given:
        raise refusal(namelist.line, "the header has no NORB; add the number of orbitals")
    if given[0].integer() != given[-1].integer():
        raise given[-1].refusal(f"contradicts NORB on line {given[0].line}; keep one")
    return given[0]


def _spatial_orbitals(entry: Entry, layout: Layout) -> int:
    norb = entry.integer()
    if norb < 1:
        raise entry.refusal("should be at least 1; correct it")
    if layout is Layout.SPIN_ORBITALS:
        if norb % 2:
            raise entry.refusal(
                "is odd, but counts spin orbitals when UHF=.TRUE.; correct NORB or UHF"
            )
        norb //= 2
    if norb > MAX_ORBITALS:
        raise entry.refusal(
            f"is past the limit of {MAX_ORBITALS} spatial orbitals; export a smaller active space"
        )
    return norb


def _electrons(
    namelist: Namelist, norb: int, nelec: int | None, ms2: int | None
) -> tuple[int, int]:
    entries = namelist.entries
    line = entries["NELEC"].line if "NELEC" in entries else namelist.line
    if nelec is None:
        if "NELEC" not in entries:
            raise refusal(line, "the header has no NELEC; add it or pass --nelec")
        nelec = entries["NELEC"].integer()
    if ms2 is None:
        ms2 = entries["MS2"].integer() if "MS2" in entries else nelec % 2

    nalpha, nbeta = (nelec + ms2) // 2, (nelec - ms2) // 2
    if (nelec + ms2) % 2:
        problem = "should be both even or both odd"
    elif min(nalpha, nbeta) < 0 or max(nalpha, nbeta) > norb:
        problem = f"give {nalpha} alpha and {nbeta} beta electrons, but each should be 0 to {norb}"
    else:
        return nalpha, nbeta
    raise refusal(
        line, f"NELEC={nelec} and MS2={ms2} {problem}; set them in the header or by --nelec, --ms2"
    )


def _labels(entry: Entry, max_index: int) -> list[int]:
    labels = entry.integers()
    if len(labels) != max_index:
        raise entry.refusal(
            f"has {len(labels)} labels but NORB={max_index}; give one for each, or delete ORBSYM"
        )
    return labels
