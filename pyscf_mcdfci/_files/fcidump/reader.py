"""The reader's entry point: one pass over the file, from its header to its last line."""

import math
import operator
import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from .errors import FcidumpError
from .header import Header, read_header
from .layouts import INTEGRALS_FOR_LAYOUT, Integrals, OneElectron, TwoElectron
from .limits import WORKING_BYTES
from .records import read_records
from .symmetry import SymmetryCheck
from .text import Chunk, read_chunks


@dataclass(frozen=True, eq=False)
class Fcidump:
    """The Hamiltonian and the state that a file describes.

    Attributes:
        norb: Number of spatial orbitals.
        nelec: Numbers of alpha and beta electrons.
        h1e: Array of shape (norb, norb), or (alpha, beta) if unrestricted.
        eri: Integrals (ij|kl) packed 8-fold, as by ``pyscf.ao2mo.restore(8, ...)``. If
            unrestricted, (aa, ab, bb), each packed 4-fold; the rows of ab are alpha pairs.
        ecore: Constant term.
        orbsym: Irreps 0 to 7 whose product is XOR, or None. The integrals obey them up to
            rounding; forbidden entries of that size stay in the arrays.
        wfnsym: Target irrep in the same numbering, or None if the file sets none.
        label_base: What to add to an irrep to print it as the file's number.
        notes: Warnings for the caller to show.
    """

    norb: int
    nelec: tuple[int, int]
    h1e: OneElectron
    eri: TwoElectron
    ecore: float
    orbsym: tuple[int, ...] | None
    wfnsym: int | None
    label_base: int
    notes: tuple[str, ...]


def read_fcidump(
    path: str | os.PathLike[str],
    *,
    nelec: int | None = None,
    ms2: int | None = None,
    max_memory: float | None = None,
) -> Fcidump:
    """Read a FCIDUMP file, plain or gzipped.

    Args:
        path: The file.
        nelec: Number of electrons, in place of the header's NELEC.
        ms2: N(alpha) - N(beta), in place of the header's MS2.
        max_memory: What the reader may allocate, in MB (10^6 bytes); None sets no bound.

    Raises:
        FcidumpError: If the file is unreadable, malformed, ambiguous, unsupported or too large.
    """
    name = os.fsdecode(path)
    nelec, ms2 = (None if count is None else operator.index(count) for count in (nelec, ms2))
    try:
        if "\0" in name:
            raise FcidumpError("a path cannot hold a NUL character; check the path")
        with closing(read_chunks(name)) as chunks:
            header, body = read_header(chunks, nelec, ms2)
            return _read_body(header, body, max_memory)
    except FcidumpError as error:
        shown = name if name and name.isprintable() else ascii(name)
        raise FcidumpError(f"{shown}: {error}") from None


def _read_body(header: Header, body: Iterator[Chunk], max_memory: float | None) -> Fcidump:
    symmetry_check = SymmetryCheck(header)
    integrals = _allocate(header, max_memory)
    is_empty = True
    for records in read_records(body, header.max_index):
        integrals.add(records)
        symmetry_check.add(records)
        is_empty = False
    if is_empty:
        raise FcidumpError("no integrals follow the header; check that the file is complete")

    h1e, eri = integrals.finish()
    notes: list[str] = []
    ecore = _constant(integrals, header, notes)
    orbsym, wfnsym, label_base = symmetry_check.finish(notes)
    return Fcidump(
        header.norb, header.nelec, h1e, eri, ecore, orbsym, wfnsym, label_base, tuple(notes)
    )


def _allocate(header: Header, max_memory: float | None) -> Integrals:
    integrals_type = INTEGRALS_FOR_LAYOUT[header.layout]
    megabytes = (8 * integrals_type.element_count(header.norb) + WORKING_BYTES) / 1e6
    needs = f"needs {math.ceil(megabytes)} MB to read"
    if max_memory is not None and not megabytes <= max_memory:  # "not" also catches NaN
        raise header.norb_entry.refusal(
            f"{needs}, but only {max_memory:g} MB are allowed; "
            "raise the memory limit or export fewer orbitals"
        )
    try:
        return integrals_type(header.norb)
    except MemoryError:
        raise header.norb_entry.refusal(
            f"{needs}, more than the system grants; free some memory or export fewer orbitals"
        ) from None


def _constant(integrals: Integrals, header: Header, notes: list[str]) -> float:
    if integrals.constant is not None:
        return integrals.constant
    if header.core is not None:
        return header.core.real()
    notes.append(
        "the file has no constant line (value 0 0 0 0), so the constant is taken as 0; "
        "a file that was cut short looks the same"
    )
    return 0.0
