"""The syntax of the body: chunks of ``value i j k l`` lines, parsed into arrays."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ..._runtime.types import Flags, Reals
from .errors import FcidumpError, quoted, refusal
from .limits import max_lines
from .reals import (
    complete_bare_exponents,
    drop_zero_imaginary_parts,
    parse_real,
    replace_d_exponents,
)
from .text import Chunk

Indices = NDArray[np.int64]

_FIELDS = 5


class Kind(IntEnum):
    """What a line holds. The bits tell which of i, j, k and l are non-zero."""

    CONSTANT = 0b0000
    ORBITAL_ENERGY = 0b1000
    ONE_ELECTRON = 0b1100
    TWO_ELECTRON = 0b1111


_IS_KIND = np.isin(np.arange(16), list(Kind))


@dataclass(frozen=True)
class Records:
    """Parsed lines of one chunk, in the order of the file."""

    chunk: Chunk
    rows: Indices  # place of each record among the chunk's non-blank lines
    values: Reals
    indices: Indices  # shape (4, n), one-based as written
    kinds: Indices

    def __len__(self) -> int:
        return len(self.values)

    def select(self, mask: Flags) -> "Records":
        if mask.all():  # the usual chunk holds two-electron integrals only
            return self
        return Records(
            self.chunk, self.rows[mask], self.values[mask], self.indices[:, mask], self.kinds[mask]
        )

    def of_kind(self, kind: Kind) -> "Records":
        return self.select(self.kinds == kind.value)

    def locate(self, record: int) -> str:
        """Return the number and the text of one record's line, for a message."""
        number, line = next(islice(_numbered_lines(self.chunk), int(self.rows[record]), None))
        return f"line {number}: {quoted(line)}"

    def refusal(self, record: int, reason: str) -> FcidumpError:
        return FcidumpError(f"{self.locate(record)} {reason}")

    def refuse_any(self, wrong: Flags, reason: str) -> None:
        if wrong.any():
            raise self.refusal(int(wrong.argmax()), reason)


def read_records(chunks: Iterable[Chunk], max_index: int) -> Iterator[Records]:
    """Yield the body's lines, with finite values and indices of a known kind in range."""
    for chunk in chunks:
        if chunk.first_line > max_lines(max_index):
            raise refusal(
                chunk.first_line,
                f"past the limit of {max_lines(max_index)} lines for NORB={max_index}; "
                "remove the repeated or blank lines",
            )
        if chunk.text.strip():
            yield _to_records(chunk, _parse_table(chunk), max_index)


def _parse_table(chunk: Chunk) -> Reals:
    text = replace_d_exponents(chunk.text)
    table = _load(text)
    if table is None:  # rare, and too slow to do for every chunk
        table = _load(complete_bare_exponents(drop_zero_imaginary_parts(text)))
    if table is None or not np.isfinite(table).all():
        raise _syntax_refusal(chunk)
    return table


def _load(text: str) -> Reals | None:
    # Indices too are read as reals: some NumPy releases truncate "1.5" in an integer column.
    try:
        table = np.loadtxt(text.split("\n"), dtype=np.float64, comments=None, ndmin=2)
    except ValueError:
        return None
    return table if table.shape[1] == _FIELDS else None


def _to_records(chunk: Chunk, table: Reals, max_index: int) -> Records:
    columns = np.ascontiguousarray(table.T)
    written = columns[1:]
    indices = written.clip(0, max_index).astype(np.int64)
    used = indices > 0
    kinds = 8 * used[0] + 4 * used[1] + 2 * used[2] + used[3]
    records = Records(
        chunk, np.arange(len(table)), columns[0], indices, kinds.astype(np.int64, copy=False)
    )

    if (indices != written).any():
        record = int((indices != written).any(axis=0).argmax())
        reason = f"has an index that is not a whole number from 0 to NORB={max_index}; "
        if max_index < written[:, record].max() <= 2 * max_index:
            reason += "correct NORB or, if beta orbitals follow the alpha ones, export with IUHF=1"
        else:
            reason += "correct the line or NORB"
        raise records.refusal(record, reason)
    records.refuse_any(
        ~_IS_KIND[kinds],
        "has indices other than i j k l, i j 0 0, i 0 0 0 or 0 0 0 0; number the orbitals from 1",
    )
    return records


def _numbered_lines(chunk: Chunk) -> Iterator[tuple[int, str]]:
    lines = enumerate(chunk.text.split("\n"), chunk.first_line)
    return ((number, line) for number, line in lines if line.strip())


def _syntax_refusal(chunk: Chunk) -> FcidumpError:
    """Find, line by line, what the fast parser stopped at."""
    for number, line in _numbered_lines(chunk):
        if problem := _syntax_problem(drop_zero_imaginary_parts(line)):
            return refusal(number, f"{quoted(line)} {problem}")
    return refusal(
        chunk.first_line, "this line or one soon after is not 'value i j k l'; export it again"
    )


def _syntax_problem(line: str) -> str | None:
    words = line.split()
    two_number_columns = len(words) == _FIELDS + 1 and all("." in word for word in words[:2])
    if words[0].startswith("(") or two_number_columns:
        return "holds a complex value: not supported; export the integrals in real orbitals"
    if len(words) != _FIELDS:
        return (
            f"should have the five fields 'value i j k l', parted by blanks, but has {len(words)}; "
            "correct the line, and check that the file is complete"
        )
    if "*" in words[0]:
        return "has asterisks where the value overflowed its field; export with a wider format"
    for word in words:
        value = parse_real(word)
        if value is None or not math.isfinite(value):
            return f"holds {quoted(word)}, which is not a finite number such as -1.5E-3; correct it"
    return None
