"""Fortran's spellings of real numbers."""

import re

_REAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[Ee][+-]?[0-9]+)?")
# Fortran drops the E to make room for a three-digit exponent: 0.1-100.
_BARE_EXPONENT = re.compile(r"^([^\S\n]*[+-]?[0-9]*\.[0-9]*)(?=[+-][0-9]{3}(?!\S))", re.MULTILINE)
# "(re, im) i j k l" or "re im i j k l".
_COMPLEX = re.compile(
    r"^[ \t]*(?:\([ \t]*([^\s,]+)[ \t]*,[ \t]*([^\s)]+)[ \t]*\)|([^\s(]+)[ \t]+(\S+)(?=[ \t]))"
    r"(?=(?:[ \t]*[0-9]+(?!\S)){4}[ \t]*$)",
    re.MULTILINE,
)
_IMAGINARY_ROUNDING = 1e-10


def replace_d_exponents(text: str) -> str:
    """Rewrite 1.0D-01 as 1.0E-01."""
    return text.replace("D", "E").replace("d", "e")


def complete_bare_exponents(text: str) -> str:
    """Rewrite 0.1-100 as 0.1E-100 where it starts a line."""
    return _BARE_EXPONENT.sub(r"\1E", text)


def drop_zero_imaginary_parts(text: str) -> str:
    """Rewrite the lines whose value is complex only in form."""

    def real_part(match: re.Match[str]) -> str:
        imaginary = parse_real(match[2] or match[4])
        if imaginary is None or abs(imaginary) > _IMAGINARY_ROUNDING:
            return match[0]
        return f"{match[1] or match[3]} "

    return _COMPLEX.sub(real_part, text)


def parse_real(word: str) -> float | None:
    """Return the value of one number, or None if the word is not a number."""
    word = complete_bare_exponents(replace_d_exponents(word))
    return float(word) if _REAL.fullmatch(word) else None
