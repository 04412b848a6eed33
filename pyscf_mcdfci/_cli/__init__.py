"""The `mcdfci` command; docs/command-line.md is its manual."""

import sys
from collections.abc import Sequence

from .signals import StopSignals


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status."""
    with StopSignals() as signals:
        try:
            # Only now, since PySCF takes seconds to import, and Ctrl-C may come meanwhile.
            from .command import run_command

            return run_command(argv, signals)
        except KeyboardInterrupt:
            print(f"mcdfci: {signals.complaint}", file=sys.stderr)
            return signals.exit_status
