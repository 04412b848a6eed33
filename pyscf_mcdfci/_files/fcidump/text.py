"""From bytes on disk to bounded chunks of whole lines: compression, encodings and line ends."""

import codecs
import importlib
import io
import re
import zlib
from collections.abc import Generator, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from .errors import FcidumpError, refusal
from .limits import MAX_HEADER_CHARS, MAX_LINE_CHARS

# A block is no longer than a line may be, so only a line that spans blocks needs measuring.
_BLOCK_BYTES = MAX_LINE_CHARS
# The first bytes, and the module. Some builds of Python lack one, so each is imported on demand.
_COMPRESSIONS = {
    "gzip": (re.compile(rb"\x1f\x8b"), "gzip"),
    "xz": (re.compile(rb"\xfd7zXZ"), "lzma"),
    "bzip2": (re.compile(rb"BZh[1-9]"), "bz2"),
}
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_NAMELIST_NAME = re.compile(r"[&$][ \t]*FCI", re.IGNORECASE)
_DOS_END_OF_FILE = "\x1a"


class Chunk(NamedTuple):
    """Whole lines, each ended by a line feed, and the one-based number of the first."""

    first_line: int
    text: str
    ended: bool = True  # False if the file lacked the last line feed


def read_chunks(path: str) -> Generator[Chunk, None, None]:
    """Yield the text of a file. Nothing seeks, so a pipe will do."""
    try:
        with open(path, "rb") as file:
            for name, (magic, module) in _COMPRESSIONS.items():
                if magic.match(file.peek()):
                    yield from _unpacked_chunks(file, name, module)
                    return
            yield from _whole_lines(_decode(file))
    except IsADirectoryError:
        raise FcidumpError("this is a directory; give the path of the FCIDUMP file") from None
    except OSError as error:
        raise FcidumpError(
            f"cannot read the file ({error.strerror or error}); check its path and permissions"
        ) from None


def _unpacked_chunks(file: io.BufferedIOBase, name: str, module: str) -> Iterator[Chunk]:
    try:
        library = importlib.import_module(module)
    except ImportError:
        raise FcidumpError(f"this Python cannot read {name} data; unpack the file") from None
    try:
        with library.open(file) as unpacked:
            yield from _whole_lines(_decode(unpacked))
    except (OSError, EOFError, getattr(library, "LZMAError", zlib.error)) as error:
        raise FcidumpError(
            f"the {name} data is damaged or cut short ({error}); copy or compress the file again"
        ) from None


def _decode(stream: io.BufferedIOBase) -> Iterator[str]:
    start = stream.read(4 * MAX_HEADER_CHARS)  # holds the header in any encoding
    # Only a title or a comment may hold more than ASCII, so a legacy code page needs no
    # guess: its bytes become U+FFFD, which is refused wherever it would matter.
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(_detect_encoding(start))("replace"), translate=True
    )
    for block in chain(
        (start[offset : offset + _BLOCK_BYTES] for offset in range(0, len(start), _BLOCK_BYTES)),
        iter(lambda: stream.read(_BLOCK_BYTES), b""),
    ):
        yield decoder.decode(block)
    yield decoder.decode(b"", final=True)


def _detect_encoding(start: bytes) -> str:
    """Return the encoding in which the header appears, which needs no byte-order mark."""
    if b"\0" in start:
        for encoding in _WIDE_ENCODINGS:
            if _NAMELIST_NAME.search(start.decode(encoding, "replace")):
                return encoding
    return "utf-8"


def _whole_lines(pieces: Iterable[str]) -> Iterator[Chunk]:
    line = 1
    unfinished = ""
    for piece in pieces:
        text = unfinished + piece
        if (nul := text.find("\0")) >= 0:
            raise refusal(
                line + text.count("\n", 0, nul),
                "binary data (a NUL byte), so this is damaged or not a text FCIDUMP; "
                "export the integrals as text, plain or packed by gzip, xz or bzip2",
            )
        if len(text) > MAX_LINE_CHARS and text.find("\n", 0, MAX_LINE_CHARS + 1) < 0:
            raise refusal(
                line,
                f"longer than the limit of {MAX_LINE_CHARS} characters; "
                "a text FCIDUMP has one integral on each line",
            )
        end = text.rfind("\n") + 1
        unfinished = text[end:]
        if end:
            yield Chunk(line, text[:end])
            line += text.count("\n")
    if last := unfinished.rstrip(_DOS_END_OF_FILE):
        yield Chunk(line, last + "\n", ended=False)
