"""The memory of this process, which `max_memory` bounds."""

import math

from pyscf import lib

from .advice import BudgetError, option

MEGABYTE = 1e6  # as in PySCF


def resident_bytes() -> float:
    return float(lib.current_memory()[0]) * MEGABYTE


def require_memory(max_memory: float, needed: float, purpose: str) -> None:
    """Raises unless the process may grow by `needed` bytes."""
    in_use = resident_bytes()
    if in_use + needed > max_memory * MEGABYTE:
        raise BudgetError(
            option("max_memory", f"{max_memory:.0f}"),
            f" MB is too little {purpose}: set it to at least "
            f"{math.ceil((in_use + needed) / MEGABYTE + 2)} MB (the process already uses "
            f"{in_use / MEGABYTE:.0f} MB)",
        )
