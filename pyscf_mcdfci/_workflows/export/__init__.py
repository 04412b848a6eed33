"""A state in the forms that other programs take; docs/exports.md is the manual."""

from .afqmc import to_ipie
from .real_space import to_pyqmc
from .trexio_file import to_trexio

__all__ = ["to_ipie", "to_pyqmc", "to_trexio"]
