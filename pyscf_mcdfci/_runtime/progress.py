"""Shows a running calculation: rows in PySCF's log, and a live bar on a terminal."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.lib import logger

from .types import Reals

_ROW_INTERVAL = 2.0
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
    def __init__(self, log: Any, conv_tol: float) -> None:
        self._log = log
        self._conv_tol = conv_tol
        self._first_error: float | None = None
        self._last_row: Record | None = None
        self._bar: Any = None
        self._on_terminal = log.verbose >= logger.NOTE and getattr(log.stdout, "isatty", bool)()

    def show(self, record: Record) -> None:
        last = self._last_row
        # Rows thin out in a long run, so that a week's log stays readable.
        if last is None or record.seconds - last.seconds >= max(_ROW_INTERVAL, last.seconds / 100):
            self._write_row(record)
        if self._on_terminal:
            self._move_bar(record)

    def close(self, record: Record | None) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        if record is not None and (self._last_row is None or record.step != self._last_row.step):
            self._write_row(record)

    def _write_row(self, record: Record) -> None:
        if self._log.verbose >= logger.INFO:
            if self._bar is not None:
                self._bar.clear()
            if self._last_row is None:
                self._log.info(_HEADER)
            self._log.info(
                "%10d %18.10f %11.2e %13d %10.0f %10.1f",
                record.step,
                np.min(record.energy),
                np.max(record.error_estimate),
                record.ndet,
                record.memory,
                record.seconds,
            )
        self._last_row = record

    def _move_bar(self, record: Record) -> None:
        """The bar is logarithmic in the estimated error."""
        error = float(np.max(record.error_estimate))
        self._first_error = self._first_error or max(error, 2 * self._conv_tol)
        if self._bar is None and record.seconds >= _BAR_DELAY:
            from tqdm import tqdm

            shape = "MCDFCI {percentage:3.0f}%|{bar}| {desc}"
            self._bar = tqdm(total=1, file=self._log.stdout, leave=False, bar_format=shape)
        if self._bar is not None:
            done = math.log(self._first_error / error) / math.log(
                self._first_error / self._conv_tol
            )
            self._bar.n = min(max(done, 0.0), 1.0)
            self._bar.set_description_str(
                f"E {np.min(record.energy):.7f}  error {error:.1e}  "
                f"{record.ndet:,} dets  {record.seconds:.0f} s"
            )
