"""The meaning of the header: orbitals, electrons, layout, and the features to refuse."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from .errors import refusal
from .limits import MAX_ORBITALS
from .namelist import Entry, Namelist, read_namelist
from .text import Chunk

_LZ = "orbitals of definite Lz or momentum, whose integrals lack 8-fold symmetry"
_K_POINTS = "k-point orbitals"
_NO_INDEX_SYMMETRY = "integrals without index symmetry"
_REFUSED_IF_PRESENT = {"KSYM": _LZ, "NPROP": _K_POINTS, "PROPBITLEN": _K_POINTS}
_REFUSED_IF_TRUE = {
    "TREL": "relativistic, complex integrals",
    "ST": "a transcorrelated Hamiltonian that is not Hermitian",
    "IGENERAL": _NO_INDEX_SYMMETRY,
    "ITGENERAL": _NO_INDEX_SYMMETRY,
}
_KEYS = {
    *("NORB", "NORBS", "NELEC", "MS2", "ORBSYM", "ISYM", "CORE", "UHF", "IUHF", "SYMLZ"),
    *_REFUSED_IF_PRESENT,
    *_REFUSED_IF_TRUE,
}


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


def read_header(
    chunks: Iterator[Chunk], nelec: int | None, ms2: int | None
) -> tuple[Header, Iterator[Chunk]]:
    """Return the header and the text that follows it."""
    namelist, body = read_namelist(chunks, _KEYS)
    entries = namelist.entries
    _refuse_unsupported(entries)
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
    )
    return header, body


def _refuse_unsupported(entries: dict[str, Entry]) -> None:
    for key, entry in entries.items():
        if key in _REFUSED_IF_PRESENT:
            feature = _REFUSED_IF_PRESENT[key]
        elif key in _REFUSED_IF_TRUE and entry.logical():
            feature = _REFUSED_IF_TRUE[key]
        elif (key == "SYMLZ" and any(entry.integers())) or (
            key == "ORBSYM" and any(label < 0 for label in entry.integers())
        ):
            feature = _LZ
        else:
            continue
        raise entry.refusal(
            f"marks {feature}: not supported; export an ordinary Hamiltonian in real orbitals"
        )


def _layout(entries: dict[str, Entry]) -> Layout:
    blocks, spin_orbitals = (key in entries and entries[key].logical() for key in ("IUHF", "UHF"))
    if blocks and spin_orbitals:
        raise entries["UHF"].refusal(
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
