"""The syntax of the header: a Fortran namelist, cut into keys and typed values."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import chain

from .errors import FcidumpError, quoted, refusal
from .limits import MAX_HEADER_CHARS, MAX_LIST_LENGTH
from .reals import parse_real
from .text import Chunk

_OPENING = re.compile(r"^(?:[^\S\n]|\ufeff)*[&$][ \t]*FCI\b", re.IGNORECASE | re.MULTILINE)
_INTEGRAL_LINE = re.compile(r"^[ \t]*[+-]?[0-9]*\.\S*(?:[ \t]+[0-9]+){4}[ \t]*$", re.MULTILINE)
_TOKEN = re.compile(
    r"""
      (?P<gap>   [\s,]+ | ![^\n]* )
    | (?P<end>   (?: /\s* )? [&$][ \t]*END\b (?: \s*/ | , )? | / )  # some writers give both
    | (?P<text>  '[^'\n]*' | "[^"\n]*" )
    | (?P<word>  [^\s,=/&$!'"]+ ) (?P<equals> \s*= )?
    | (?P<stray> . )
    """,
    re.IGNORECASE | re.VERBOSE,
)
_KEY = re.compile(r"([A-Z][A-Z0-9_]*)(\([0-9:]+\))?")
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_REPEATED_INTEGER = re.compile(rf"(?:([0-9]{{1,18}})\*)?({_INTEGER.pattern})")
_LOGICALS = {"T": True, "TRUE": True, "1": True, "F": False, "FALSE": False, "0": False}


@dataclass
class Entry:
    """One key and its values, as upper-case words."""

    key: str
    line: int
    words: list[str] = field(default_factory=list)

    def refusal(self, reason: str) -> FcidumpError:
        """Return an error that shows this entry, then the reason."""
        shown = f"{self.key}={','.join(self.words)}" if self.words else self.key
        return refusal(self.line, f"{quoted(shown)} {reason}")

    def integer(self) -> int:
        if len(self.words) != 1 or not _INTEGER.fullmatch(self.words[0]):
            raise self.refusal("should be one whole number of at most 18 digits; correct it")
        return int(self.words[0])

    def real(self) -> float:
        value = parse_real(self.words[0]) if len(self.words) == 1 else None
        if value is None or not math.isfinite(value):
            raise self.refusal("should be one finite number; correct it")
        return value

    def logical(self) -> bool:
        value = _LOGICALS.get(self.words[0].strip(".")) if len(self.words) == 1 else None
        if value is None:
            raise self.refusal("should be .TRUE., .FALSE., 1 or 0; correct it")
        return value

    def integers(self) -> list[int]:
        """Return the list with repeat counts (``3*1``) expanded."""
        values: list[int] = []
        for word in self.words:
            match = _REPEATED_INTEGER.fullmatch(word)
            if not match or (count := int(match[1] or 1)) == 0:
                raise self.refusal(f"holds {quoted(word)}; write whole numbers or count*number")
            if len(values) + count > MAX_LIST_LENGTH:
                raise self.refusal(
                    f"is longer than the limit of {MAX_LIST_LENGTH} entries; "
                    "give one for each orbital"
                )
            values += [int(match[2])] * count
        return values


@dataclass(frozen=True)
class Namelist:
    """The line on which the header opens, the entries of interest, and the whole text."""

    line: int
    entries: dict[str, Entry]
    text: str


def read_namelist(
    chunks: Iterator[Chunk], keys: Collection[str]
) -> tuple[Namelist, Iterator[Chunk]]:
    """Return the header's entries for `keys`, and the text that follows the header."""
    text, ended = "", True
    for chunk in chunks:
        text, ended = text + chunk.text, chunk.ended
        if len(text) > MAX_HEADER_CHARS:
            break
    head = text[: text.rfind("\n", 0, MAX_HEADER_CHARS) + 1]
    within = f" in the first {MAX_HEADER_CHARS} characters" if len(head) < len(text) else ""

    opening = _OPENING.search(head)
    if not opening:
        found = f"starts with {quoted(text)}" if text.strip() else "is empty"
        raise refusal(
            1,
            f"not a text FCIDUMP: it {found} and no line{within} opens with &FCI; "
            "export the integrals in FCIDUMP format",
        )
    if early := _INTEGRAL_LINE.search(head, 0, opening.start()):
        raise refusal(
            _line_at(head, early.start()),
            f"{quoted(early[0])} looks like an integral above the header; move or delete it",
        )

    first_line = line = _line_at(head, opening.end())
    entries: dict[str, Entry] = {}
    entry: Entry | None = None
    for token in _TOKEN.finditer(head, opening.end()):
        word = (token["word"] or token["text"] or "").upper()
        if token["end"]:
            _keep(entry, entries, keys)
            rest = Chunk(_line_at(head, token.end()), text[token.end() :], ended)
            return Namelist(first_line, entries, head[opening.start() : token.end()]), chain(
                [rest], chunks
            )
        if token["equals"] or word in keys:  # Dice writes KSYM with no "="
            _keep(entry, entries, keys)
            entry = Entry(_key_name(word, line, keys), line)
        elif word and entry:
            entry.words.append(word)
        elif not token["gap"]:
            raise refusal(line, f"unexpected {quoted(token[0])} in the header; write KEY=value")
        line += token[0].count("\n")
    raise refusal(first_line, f"the header is not closed{within}; end it with &END or /")


def _line_at(text: str, offset: int) -> int:
    return 1 + text.count("\n", 0, offset)


def _key_name(word: str, line: int, keys: Collection[str]) -> str:
    match = _KEY.fullmatch(word)
    if not match:
        raise refusal(line, f"{quoted(word)} is not a key; part KEY=value pairs with commas")
    if match[2] and match[1] in keys:
        raise refusal(line, f"{quoted(word)} has a subscript; give the whole list as {match[1]}=")
    return match[1]


def _keep(entry: Entry | None, entries: dict[str, Entry], keys: Collection[str]) -> None:
    if entry and entry.key in keys:
        earlier = entries.setdefault(entry.key, entry)
        if earlier.words != entry.words:
            raise entry.refusal(f"contradicts {entry.key} on line {earlier.line}; keep one")
