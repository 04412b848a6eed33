"""From bytes on disk to bounded chunks of whole lines: gzip, encodings and line ends."""

import codecs
import gzip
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
_GZIP_MAGIC = b"\x1f\x8b"
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_NAMELIST_NAME = re.compile(r"[&$][ \t]*FCI", re.IGNORECASE)
_DOS_END_OF_FILE = "\x1a"


class Chunk(NamedTuple):
    """Whole lines, each ended by a line feed, and the one-based number of the first."""

    first_line: int
    text: str


def read_chunks(path: str) -> Generator[Chunk, None, None]:
    """Yield the text of a file. Nothing seeks, so a pipe will do."""
    try:
        with open(path, "rb") as file:
            if file.peek(2).startswith(_GZIP_MAGIC):
                with gzip.GzipFile(fileobj=file) as unpacked:
                    yield from _whole_lines(_decode(unpacked))
            else:
                yield from _whole_lines(_decode(file))
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise FcidumpError(
            f"the gzip data is damaged or cut short ({error}); copy or compress the file again"
        ) from None
    except IsADirectoryError:
        raise FcidumpError("this is a directory; give the path of the FCIDUMP file") from None
    except OSError as error:
        raise FcidumpError(
            f"cannot read the file ({error.strerror or error}); check its path and permissions"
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
                "export the integrals as text, plain or gzipped",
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
        yield Chunk(line, last + "\n")
