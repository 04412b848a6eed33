"""Lets two OpenMP runtimes share a process, and survive a fork.

PySCF's wheels bundle a libgomp of their own, while the core uses the compiler's. Only the standard
library is imported here, as this module is loaded with the package.
"""

import contextlib
import ctypes
import importlib
import os
import sys
from collections.abc import Iterator
from types import ModuleType

_CORE = f"{__name__.partition('.')[0]}._core"
_PYSCF_HELPER = "pyscf.lib.numpy_helper"
_PAUSE_SOFT = 1  # omp_pause_soft

# Libraries through whose handles the functions of each one's runtime are found.
_core_library: list[ctypes.CDLL] = []


def load_core() -> ModuleType:
    """Imports the extension so that its threads can be bound to all of the process's cores.

    Under OMP_PROC_BIND or OMP_PLACES, a runtime pins the thread that loads it to the first place,
    and the next runtime would take that one place for the whole machine.
    """
    importlib.import_module(_PYSCF_HELPER)
    with _on_all_places(_pyscf_library()[0]):
        core = importlib.import_module(_CORE)
        _core_library[:] = [ctypes.CDLL(core.__file__)]
        _cores_of_places(_core_library[0])  # LLVM's runtime looks at the machine on first use
    return core


def survive_forks() -> None:
    """A child inherits libgomp's pool without its threads, and would wait for them for ever.

    LLVM's runtime mends this itself, also where it is installed under libgomp's name.
    """
    os.register_at_fork(before=_dismiss_pools, after_in_child=_bypass_pools)


def _pyscf_library() -> list[ctypes.CDLL]:
    library = getattr(sys.modules.get(_PYSCF_HELPER), "_np_helper", None)
    return [] if library is None else [library]


def _cores_of_places(runtime: ctypes.CDLL) -> set[int]:
    """Empty if its threads are not bound."""
    cores: set[int] = set()
    if hasattr(runtime, "omp_get_num_places") and runtime.omp_get_proc_bind():
        for place in range(runtime.omp_get_num_places()):
            numbers = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
            runtime.omp_get_place_proc_ids(place, numbers)
            cores.update(numbers)
    return cores


@contextlib.contextmanager
def _on_all_places(runtime: ctypes.CDLL) -> Iterator[None]:
    cores = _cores_of_places(runtime)
    if not cores:
        yield
        return
    pinned = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, pinned)


def _gnu_runtimes() -> list[ctypes.CDLL]:
    return [
        runtime
        for runtime in _pyscf_library() + _core_library
        if hasattr(runtime, "GOMP_parallel_start") and not hasattr(runtime, "kmp_get_blocktime")
    ]


def _dismiss_pools() -> None:
    """Both processes then build a new pool when they need one."""
    for runtime in _gnu_runtimes():
        if hasattr(runtime, "omp_pause_resource_all"):
            runtime.omp_pause_resource_all(_PAUSE_SOFT)


def _bypass_pools() -> None:
    """Before GCC 9 a pool cannot be dismissed. But nested regions start their own threads.

    So the child enters a region of one thread, and stays in it.
    """
    for runtime in _gnu_runtimes():
        if not hasattr(runtime, "omp_pause_resource_all") and runtime.omp_get_level() == 0:
            runtime.GOMP_parallel_start(None, None, 1)
