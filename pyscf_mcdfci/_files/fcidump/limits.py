"""Bounds on what a file may ask of the reader. Keep docs/fcidump.md in step."""

from ..._model.problem import MAX_ORBITALS

MAX_LIST_LENGTH = 2 * MAX_ORBITALS  # one entry for each spin orbital
MAX_HEADER_CHARS = 1 << 17  # from the start of the file, so a title counts
MAX_LINE_CHARS = 1 << 17

# Everything but the integral arrays: one chunk as text, as lines and as index arrays.
WORKING_BYTES = 16_000_000


def max_lines(norb: int) -> int:
    """Return a length that no real file reaches, so that an endless stream ends.

    Three spin blocks with every index order and a blank line after each take 6 norb^4 lines.
    """
    return 8 * norb**4 + 1_000_000
