"""From the arguments to the output and the exit status."""

import contextlib
import os
import sys
from collections.abc import Sequence
from typing import Any

from .._runtime.ranks import group_of
from .arguments import parse_arguments
from .console import Console
from .report import Report, as_json, as_text
from .run import calculate
from .signals import StopSignals

_CONVERGED, _BAD_INPUT, _STOPPED_SHORT = 0, 2, 3


def run_command(argv: Sequence[str] | None, signals: StopSignals) -> int:
    console = Console()
    try:
        options = parse_arguments(argv)
        console.set_level(options.quiet, options.verbose)
        comm = _world() if options.mpi else None
        group = group_of(comm)
        console.silent = not group.leads
        with contextlib.redirect_stdout(sys.stderr):  # whatever a library prints
            report = calculate(options, comm, console, signals)
        console.release()
        # The others wait for the output, as a status other than 0 may make the launcher end all.
        with group.without_stops():
            group.from_leader(lambda: _print(report, options.json))
    except SystemExit as request:  # --help and --version
        return int(request.code or 0)
    except KeyboardInterrupt:
        console.fail(signals.complaint)
        return signals.exit_status
    except (ValueError, OSError, MemoryError, ImportError, NotImplementedError) as error:
        console.refuse(error)
        return _BAD_INPUT
    return _CONVERGED if report.complete and report.stop_reason == "converged" else _STOPPED_SHORT


def _world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"--mpi needs mpi4py and an MPI library ({str(error).splitlines()[0]}): install the "
            "package with its mpi extra"
        ) from None
    return MPI.COMM_WORLD


def _print(report: Report, json: bool) -> None:
    try:
        print(as_json(report) if json else as_text(report), flush=True)
    except OSError as error:
        # Python would try the same output again at exit, and complain.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise OSError(error.errno, error.strerror, "standard output") from None
