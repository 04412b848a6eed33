"""The `mcdfci` command; docs/command-line.md is its manual."""

import contextlib
import os
import signal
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
_SIGNALLED = 128  # plus the signal's number, as in the shell


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    console = Console()
    with StopSignals() as signals:
        try:
            options = parse_arguments(argv)
            console.set_level(options.quiet, options.verbose)
            comm = _world() if options.mpi else None
            console.silent = not group_of(comm).leads
            with contextlib.redirect_stdout(sys.stderr):  # whatever a library prints
                report = calculate(options, comm, console, signals)
            console.release()
            if not console.silent:
                _print(report, options.json)
        except SystemExit as request:  # --help and --version
            return int(request.code or 0)
        except KeyboardInterrupt:
            received = signals.received or signal.SIGINT
            console.fail(f"stopped by {received.name} before there was a result")
            return _SIGNALLED + received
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
