"""Watches a calculation: its history, the user's limits, and when to save it."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from .._types import Reals
from .memory import MEGABYTE, resident_bytes
from .progress import Progress, Record
from .settings import Settings

# Saving takes at most about 1/80 of the time, even though each file is larger than the last.
_WORK_PER_SAVE = 100
_LEAST_SAVE_INTERVAL = 2.0


@dataclass(frozen=True)
class Snapshot:
    energies: Reals
    errors: Reals
    ndet: int


def per_root(values: Reals) -> float | Reals:
    """A float for one root and an array for several, as in PySCF."""
    return float(values[0]) if len(values) == 1 else values


class Monitor:
    def __init__(
        self, settings: Settings, progress: Progress | None, constant: float, started: float
    ) -> None:
        """`constant` is added to the engine's energies, and `started` is a perf_counter time."""
        self.history: list[Record] = []
        self.save: Callable[[], None] | None = None
        # While muted, steps are neither recorded nor counted: only the time limit holds.
        self.muted = False
        self._settings = settings
        self._progress = progress
        self._constant = constant
        self._started = started
        self._next_save = _LEAST_SAVE_INTERVAL
        self._group = settings.group
        self._called_off = False

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def seconds_left(self) -> float:
        limit = self._settings.max_time
        return math.inf if limit is None else limit - self.seconds

    def observe(self, snapshot: Callable[[], Snapshot], steps: int) -> None:
        if self.muted:
            return
        if not self.history or steps > self.history[-1].step:
            self.record(snapshot(), steps)
        if self.save is not None and self._group.any((begin := self.seconds) >= self._next_save):
            with self._group.without_stops():
                self.save()
            wait = max(_LEAST_SAVE_INTERVAL, _WORK_PER_SAVE * (self.seconds - begin))
            self._next_save = self.seconds + wait

    def record(self, snapshot: Snapshot, steps: int) -> None:
        """Adds a record, or brings the last one up to date if no step was taken since."""
        record = Record(
            steps,
            self.seconds,
            per_root(snapshot.energies + self._constant),
            per_root(snapshot.errors),
            snapshot.ndet,
            resident_bytes() / MEGABYTE,
        )
        if self.history and self.history[-1].step == steps:
            self.history[-1] = record
            return
        self.history.append(record)
        if self._progress is not None:
            self._progress.show(record)
        if self._settings.callback is not None and not self._called_off:
            with self._group.putting_off_errors():
                self._called_off = bool(self._settings.callback(record))

    def steps_left(self, steps: int) -> int:
        most = self._settings.max_steps
        return 2**62 if most is None or self.muted else most - steps

    def stop_reason(self, steps: int) -> str | None:
        if self._group.stop_point(self._called_off):
            return "callback"
        if self.steps_left(steps) <= 0:
            return "max_steps"
        return "max_time" if self.timed_out() else None

    def timed_out(self) -> bool:
        return self._group.any(self.seconds_left <= 0)
