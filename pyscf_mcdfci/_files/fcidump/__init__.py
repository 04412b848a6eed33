"""Reader for FCIDUMP files; docs/fcidump.md lists the dialects and the limits."""

from .errors import FcidumpError
from .reader import Fcidump, read_fcidump
from .symmetry import ANY_IRREP

__all__ = ["ANY_IRREP", "Fcidump", "FcidumpError", "read_fcidump"]
