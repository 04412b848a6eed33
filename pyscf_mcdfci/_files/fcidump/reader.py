"""The reader's entry point: one pass over the file, from its header to its last line."""

import operator
import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from ..._runtime.advice import BudgetError
from ..._runtime.deadline import Deadline
from ..._runtime.types import Reals
from .coverage import Coverage
from .errors import FcidumpError
from .header import Header, read_header
from .layouts import INTEGRALS_FOR_LAYOUT, Integrals
from .orders import four_fold_evidence
from .realform import Complexes, RealForm, real_form
from .records import read_records
from .symmetry import SymmetryCheck
from .tables import NO_SYMMETRY_REMEDY, Storage
from .text import Chunk, read_chunks


@dataclass(frozen=True, eq=False)
class Fcidump:
    """The Hamiltonian and the state that a file describes.

    Attributes:
        norb: Number of spatial orbitals.
        nelec: Numbers of alpha and beta electrons.
        h1e: Array of shape (norb, norb), or (alpha, beta) if unrestricted.
        eri: Integrals (ij|kl) packed 8-fold, as by ``pyscf.ao2mo.restore(8, ...)``. If
            unrestricted, (aa, ab, bb), with ab packed 4-fold and alpha pairs as its rows.
        ecore: Constant term.
        orbsym: Irreps 0 to 7 whose product is XOR, or None. The integrals obey them up to
            rounding; forbidden entries of that size stay in the arrays.
        wfnsym: Target irrep in the same numbering, or None if the file sets none.
        label_base: What to add to an irrep to print it as the file's number.
        real_orbitals: If the file's orbitals are complex, the unitary matrix whose columns are
            the real ones that `h1e` and `eri` refer to. Otherwise None.
        notes: Warnings for the caller to show.
    """

    norb: int
    nelec: tuple[int, int]
    h1e: Reals | tuple[Reals, ...]
    eri: Reals | tuple[Reals, ...]
    ecore: float
    orbsym: tuple[int, ...] | None
    wfnsym: int | None
    label_base: int
    real_orbitals: Complexes | None
    notes: tuple[str, ...]


def read_fcidump(
    path: str | os.PathLike[str],
    *,
    nelec: int | None = None,
    ms2: int | None = None,
    irrep: int | str | None = None,
    max_memory: float | None = None,
    max_time: float | None = None,
) -> Fcidump:
    """Read a FCIDUMP file, plain or compressed.

    Args:
        path: The file.
        nelec: Number of electrons, in place of the header's NELEC.
        ms2: N(alpha) - N(beta), in place of the header's MS2.
        irrep: An irrep numbered as in the file, or ANY_IRREP, in place of the header's ISYM.
        max_memory: What the reader may allocate, in MB (10^6 bytes); None sets no bound.
        max_time: Seconds for reading.

    Raises:
        FcidumpError: If the file is unreadable, malformed, ambiguous or unsupported.
        BudgetError, OptionError: If it cannot be read within the limits.
    """
    name = os.fsdecode(path)
    shown = name if name and name.isprintable() else ascii(name)
    deadline = Deadline(max_time, "to read the file")
    nelec, ms2 = (None if count is None else operator.index(count) for count in (nelec, ms2))
    try:
        if "\0" in name:
            raise FcidumpError("a path cannot hold a NUL character; check the path")
        with closing(read_chunks(name)) as chunks:
            header, body = read_header(chunks, nelec, ms2)
            return _read_body(header, body, irrep, Storage(max_memory, deadline))
    except FcidumpError as error:
        raise FcidumpError(f"{shown}: {error}") from None
    except BudgetError:
        raise
    except MemoryError:
        raise FcidumpError(
            f"{shown}: reading it takes more than the system grants; free some memory, ask for "
            "more in the job, or export fewer orbitals"
        ) from None


def _read_body(
    header: Header, body: Iterator[Chunk], irrep: int | str | None, storage: Storage
) -> Fcidump:
    symmetry_check, coverage = SymmetryCheck(header, irrep), Coverage(header)
    integrals = INTEGRALS_FOR_LAYOUT[header.layout](header.norb, storage)
    for records in read_records(body, header.max_index):
        for reader in (integrals, symmetry_check, coverage):
            reader.add(records)
    coverage.require_whole(integrals.constant is not None or header.core is not None)
    coverage.require_spatial()
    integrals.require_all_blocks()
    storage.require_rounding()

    notes: list[str] = []
    h1e = [block.matrix() for block in integrals.one_body]
    if (real := _real_form_if_complex(h1e, integrals, header, storage, notes)) is None:
        eri = [block.merged() for block in integrals.two_body]
    else:
        h1e, eri = [real.h1e], [real.eri]
        symmetry_check.mix(real.orbitals != 0)
    ecore = _constant(integrals, header, notes)
    if header.transcorrelated:
        notes.append("ST=1 is ignored: these integrals are Hermitian, and no others are read")
    # The repeats of complex orbitals differ by more than noise.
    symmetry = symmetry_check.finish(0.0 if real else storage.repeats.worst, notes)
    return Fcidump(
        header.norb,
        header.nelec,
        h1e[0] if len(h1e) == 1 else tuple(h1e),
        eri[0] if len(eri) == 1 else tuple(eri),
        ecore,
        *symmetry,
        real_orbitals=real.orbitals if real else None,
        notes=tuple(notes),
    )


def _real_form_if_complex(
    h1e: list[Reals], integrals: Integrals, header: Header, storage: Storage, notes: list[str]
) -> RealForm | None:
    """None if the orbitals are real already."""
    found = four_fold_evidence(h1e, integrals.two_body, header, storage)
    if found is None:
        return None
    real = real_form(h1e[0], integrals.two_body[0], found, storage) if len(h1e) == 1 else None
    if real is not None:
        notes.append(
            "the orbitals are complex, as plane waves or those of definite Lz are: they are "
            "combined into real ones, and the lowest states of any momentum are found"
        )
    elif found.certain:
        obstacle = (
            "no real combination of the orbitals has it"
            if len(h1e) == 1
            else "unrestricted orbitals have to be real"
        )
        raise FcidumpError(
            f"{found.reason}, so the integrals lack 8-fold symmetry, and {obstacle}; "
            + NO_SYMMETRY_REMEDY
        )
    elif found.reason:
        notes.append(f"{found.reason}: they are taken as equal, as they are for real orbitals")
    return real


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
