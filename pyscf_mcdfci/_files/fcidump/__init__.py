"""Reader for FCIDUMP files; docs/fcidump.md lists the dialects and the limits."""

from .errors import FcidumpError
from .reader import Fcidump, read_fcidump

__all__ = ["Fcidump", "FcidumpError", "read_fcidump"]
