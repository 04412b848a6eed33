"""The reader's one exception, and the pieces of its one-line messages."""

_QUOTED_CHARS = 80


class FcidumpError(ValueError):
    """A file that cannot be read, or cannot be read without guessing."""


def refusal(line: int, reason: str) -> FcidumpError:
    """Return the error for a one-based line; `read_fcidump` prefixes the file's name."""
    return FcidumpError(f"line {line}: {reason}")


def quoted(text: str) -> str:
    """Return text from the file as a short ASCII excerpt that is safe on any terminal."""
    excerpt = " ".join(text.split(maxsplit=_QUOTED_CHARS))
    if len(excerpt) > _QUOTED_CHARS:
        excerpt = excerpt[:_QUOTED_CHARS] + "..."
    return ascii(excerpt)
