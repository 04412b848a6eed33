"""Everything that the command says on standard error."""

import contextlib
import sys
from typing import Any

from pyscf.lib import logger

from .._runtime.advice import Advice, AdvisedError


class Console(logger.Logger):  # type: ignore[misc]
    """The solver's log. Lines are held back until `release`, so that a refusal stands alone."""

    def __init__(self) -> None:
        super().__init__(sys.stderr, logger.NOTE)
        self.warnings: list[str] = []
        self.silent = False  # on all ranks but the first
        self._held: list[str] | None = []

    def set_level(self, quiet: bool, verbose: bool) -> None:
        """A terminal shows progress as a bar, and a batch job's log as rows."""
        rows = verbose or not self.stdout.isatty()
        self.verbose = logger.WARN if quiet else logger.INFO if rows else logger.NOTE

    def release(self) -> None:
        held, self._held = self._held or [], None
        for line in held:
            self._write(line)

    def info(self, msg: str, *args: Any) -> None:
        if self.verbose >= logger.INFO:
            self._write(msg % args if args else msg)

    def note(self, msg: str, *args: Any) -> None:
        if self.verbose >= logger.NOTE:
            self._write(msg % args if args else msg)

    def warn(self, msg: str, *args: Any) -> None:
        words = tuple(x.for_command if isinstance(x, Advice) else x for x in args)
        text = msg % words if args else msg
        if text not in self.warnings:
            self.warnings.append(text)
        self._write(f"mcdfci: warning: {text}")

    def refuse(self, error: Exception) -> None:
        self.fail(f"error: {describe(error)}")

    def fail(self, text: str) -> None:
        self._held = None
        self._write(f"mcdfci: {text}")

    def _write(self, line: str) -> None:
        if self.silent:
            return
        if self._held is not None:
            self._held.append(line)
            return
        with contextlib.suppress(OSError):  # a log on a full disk must not end the calculation
            print(line, file=self.stdout, flush=True)


def describe(error: Exception) -> str:
    """One printable line."""
    if isinstance(error, OSError) and error.filename is not None:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, AdvisedError):
        text = error.advice.for_command
    elif isinstance(error, MemoryError):
        text = "the system refused memory: set --max-memory to what it really grants"
    else:
        text = str(error)
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
