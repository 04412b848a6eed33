"""Shows a running calculation: rows in PySCF's log, and a live bar on a terminal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.lib import logger

from .ranks import ALONE, Group
from .types import Reals

# In seconds. Rows also thin out in a long run, to one in each hundredth of it, so that a week's log
# stays readable; and the lines for single roots come at no more than two a second.
_ROW_INTERVAL = 2.0
_ROW_SHARE = 0.01
_INTERVAL_PER_ROOT = 0.5
_BAR_DELAY = 0.3
_HEADER = "      step             energy  est. error  determinants  memory/MB     time/s"


@dataclass(frozen=True)
class Record:
    """One entry of `MCDFCI.history`. With several roots, energy and error_estimate are arrays."""

    step: int
    seconds: float
    energy: float | Reals
    error_estimate: float | Reals
    ndet: int
    memory: float  # of the whole process, in MB


class Progress:
    def __init__(self, log: Any, conv_tol: float, group: Group = ALONE) -> None:
        self._log = log
        self._conv_tol = conv_tol
        self._group = group
        self._first_error: float | None = None
        self._last_row: Record | None = None
        # When any line was last written, and when those for single roots were.
        self._written = self._roots_written = 0.0
        self._bar: Any = None
        self._writes = log.verbose >= logger.INFO
        self._on_terminal = log.verbose >= logger.NOTE and getattr(log.stdout, "isatty", bool)()

    def show(self, record: Record, spin_squares: Callable[[], Reals] | None = None) -> None:
        """All ranks call this together, since they may have to compute S^2."""
        last, roots = self._last_row, np.size(record.energy)
        if last is None or _is_due(record.seconds, last.seconds):
            self._write_row(record)
        if roots > 1 and self._group.any(
            self._writes
            and self._last_row is record
            and record.seconds - self._roots_written >= _INTERVAL_PER_ROOT * roots
        ):
            self._write_roots(record, None if spin_squares is None else spin_squares())
        if self._on_terminal:
            self._move_bar(record)

    def pulse(self, seconds: float, activity: str) -> None:
        """A sign of life from work that takes no counted step. It may be called at any rate."""
        if _is_due(seconds, self._written):
            self._write(f"{'':10s} {activity:55s} {seconds:10.1f}")
            self._written = seconds
        if self._on_terminal:
            self._describe(seconds, activity)

    def close(self, record: Record | None) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        if record is not None and (self._last_row is None or record.step != self._last_row.step):
            self._write_row(record)

    def _write(self, line: str) -> None:
        if self._writes:
            if self._bar is not None:
                self._bar.clear()
            self._log.info("%s", line)

    def _write_row(self, record: Record) -> None:
        """With several roots, the lowest energy and the largest estimate."""
        if self._last_row is None:
            self._write(_HEADER)
        self._write(
            f"{record.step:10d} {np.min(record.energy):18.10f} "
            f"{np.max(record.error_estimate):11.2e} {record.ndet:13d} {record.memory:10.0f} "
            f"{record.seconds:10.1f}"
        )
        self._last_row, self._written = record, record.seconds

    def _write_roots(self, record: Record, squares: Reals | None) -> None:
        energies, errors = np.ravel(record.energy), np.ravel(record.error_estimate)
        for root, (energy, error) in enumerate(zip(energies, errors, strict=True)):
            spin = "" if squares is None else f"  S^2 = {max(squares[root], 0.0):.4f}"
            self._write(f"{f'root {root}':>10s} {energy:18.10f} {error:11.2e}{spin}")
        self._roots_written = record.seconds

    def _move_bar(self, record: Record) -> None:
        """The bar is logarithmic in the largest estimated error."""
        errors = np.ravel(record.error_estimate)
        error, done = float(errors.max()), 0.0
        if math.isfinite(error):
            first = self._first_error = self._first_error or max(error, 2 * self._conv_tol)
            done = math.log(first / max(error, self._conv_tol)) / math.log(first / self._conv_tol)
        # The lowest root can stand still for long while the others move.
        energy = f"E {np.mean(record.energy):.7f}"
        if len(errors) > 1:
            converged = np.count_nonzero(errors <= self._conv_tol)
            energy = f"{converged}/{len(errors)} roots done  mean {energy}"
        text = f"{energy}  error {error:.1e}  {record.ndet:,} dets"
        self._describe(record.seconds, text, max(done, 0.0))

    def _describe(self, seconds: float, text: str, done: float | None = None) -> None:
        if self._bar is None and seconds >= _BAR_DELAY:
            from tqdm import tqdm

            shape = "MCDFCI {percentage:3.0f}%|{bar}| {desc}"
            self._bar = tqdm(total=1, file=self._log.stdout, leave=False, bar_format=shape)
        if self._bar is not None:
            self._bar.n = self._bar.n if done is None else done
            self._bar.set_description_str(f"{text}  {seconds:.0f} s")


def _is_due(seconds: float, last: float) -> bool:
    return seconds - last >= max(_ROW_INTERVAL, _ROW_SHARE * last)
