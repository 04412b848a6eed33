"""The memory of this process, which `max_memory` bounds."""

import functools
import math
import mmap
import os

from pyscf import lib

from .advice import BudgetError, option
from .cgroups import limiting_cgroups

MEGABYTE = 1e6  # as in PySCF
# Passing a cgroup's limit is fatal, and page tables and files being written count towards it too.
_USABLE_SHARE = 0.95

_cgroups = functools.cache(limiting_cgroups)
os.register_at_fork(after_in_child=_cgroups.cache_clear)


def resident_bytes() -> float:
    return _resident_and_shared()[0]


def effective_limit(max_memory: float) -> tuple[float, str | None]:
    """The MB that this process may fill, and a sentence for the log if a cgroup makes that less.

    What is free in the cgroup now is divided equally among the ranks in it.
    """
    limit, reason = max_memory, None
    for cgroup in _cgroups():
        resident, shared = _resident_and_shared()
        own = resident - shared
        free = _USABLE_SHARE * cgroup.limit - max(cgroup.held_bytes(), own)
        allowed = max(math.floor((own + free / cgroup.ranks) / MEGABYTE), 1)
        if allowed < limit:
            sharing = f"{cgroup.ranks} ranks" if cgroup.ranks > 1 else "all its processes"
            limit = float(allowed)
            reason = (
                f"The job's cgroup allows {cgroup.limit / MEGABYTE:.0f} MB for {sharing}, so "
                f"max_memory is lowered from {max_memory:.0f} to {allowed} MB."
            )
    return limit, reason


def require_memory(max_memory: float, needed: float, purpose: str) -> None:
    """Raises unless the process may grow by `needed` bytes."""
    in_use = resident_bytes()
    if in_use + needed > max_memory * MEGABYTE:
        raise BudgetError(
            option("max_memory", f"{max_memory:.0f}"),
            f" MB is too little {purpose}: set it to at least "
            f"{math.ceil((in_use + needed) / MEGABYTE + 2)} MB (the process already uses "
            f"{in_use / MEGABYTE:.0f} MB)" + _cgroup_advice(in_use + needed),
        )


def _cgroup_advice(needed: float) -> str:
    _, reason = effective_limit(needed / MEGABYTE)
    return "" if reason is None else ". The job's cgroup leaves less than that: ask for more memory"


def _resident_and_shared() -> tuple[float, float]:
    """In bytes. The shared part is mostly the code of libraries."""
    try:
        file = os.open("/proc/self/statm", os.O_RDONLY)
    except OSError:
        return float(lib.current_memory()[0]) * MEGABYTE, 0.0
    try:
        pages = os.read(file, 256).split()
    finally:
        os.close(file)
    return float(pages[1]) * mmap.PAGESIZE, float(pages[2]) * mmap.PAGESIZE
