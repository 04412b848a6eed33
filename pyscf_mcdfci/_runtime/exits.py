"""Ends an MPI job when one of its ranks fails, even before that rank's first solve.

Left alone, such a rank waits in MPI_Finalize for the others, while they wait for it. Only the
standard library is imported here, as this module is loaded with the package.
"""

import atexit
import inspect
import os
import signal
import sys
from collections.abc import Callable
from typing import Any, NoReturn

# A failed rank waits this long for the others to end too, as they do when all fail alike.
GRACE_SECONDS = 10
# One of these is set by the launchers of Open MPI and MPICH, and by srun with PMIx or PMI-2.
_LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")

# Called at exit to tell the other ranks, which may take as long as they do.
farewells: list[Callable[[], None]] = []
_noted: set[str] = set()
_FAILING, _ABORTING = "this rank's status is not 0", "mpi4py is about to abort the job"


def end_job_on_failure() -> None:
    """Python does not tell exit handlers the status, so in an MPI job it is noted on its way."""
    atexit.register(_leave_job, os.getpid())
    if "mpi4py.MPI" in sys.modules or any(name in os.environ for name in _LAUNCHER_VARIABLES):
        sys.exit = _exit
    runner: Any = sys.modules.get("mpi4py.run")
    if runner is not None:
        runner.set_abort_status = _noting_aborts(runner.set_abort_status)


class _NotedExit(SystemExit):
    def __getattribute__(self, name: str) -> Any:
        """Only the interpreter, once nothing has caught this, reads `code` with no frame below."""
        value = super().__getattribute__(name)
        frame = inspect.currentframe()
        if name == "code" and value not in (None, 0) and frame and frame.f_back is None:
            _noted.add(_FAILING)
        return value


def _exit(status: object = None, /) -> NoReturn:
    raise _NotedExit(status)


def _noting_aborts(set_abort_status: Callable[[Any], None]) -> Callable[[Any], None]:
    def noting(status: Any) -> None:
        if getattr(status, "code", status) not in (None, 0):
            _noted.add(_ABORTING)
        set_abort_status(status)

    return noting


def _leave_job(importing_process: int) -> None:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or _ABORTING in _noted:
        return
    if os.getpid() != importing_process:  # a forked child is no rank
        return
    failed = _FAILING in _noted or hasattr(sys, "last_value")
    if failed and mpi.COMM_WORLD.Get_size() > 1:
        # Unlike a timer of Python's, this still works inside MPI_Finalize. A launcher ends the
        # whole job when a signal kills one rank.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(GRACE_SECONDS)
    for farewell in farewells:
        farewell()
