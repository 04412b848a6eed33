"""What one solve runs in: its settings, clock, history, callback and log."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from pyscf.lib import logger

from .memory import MEGABYTE, resident_bytes
from .progress import Progress, Record
from .ranks import Group
from .settings import Settings
from .signals import signals_deferred
from .stops import Stop
from .types import Reals, per_root

T = TypeVar("T")

# Saving takes at most about 1/80 of the time, even though each file is larger than the last.
_WORK_PER_SAVE = 100
_LEAST_SAVE_INTERVAL = 2.0  # seconds; a shorter run is not worth resuming


@dataclass(frozen=True)
class Snapshot:
    """The roots that a stop would return, with all constants."""

    energies: Reals
    errors: Reals
    ndet: int
    # Gives each root's <S^2>. It takes time, and all ranks must call it together.
    spin_squares: Callable[[], Reals] | None = None


class Context:
    """Solves that serve one call of the user's share its clock."""

    def __init__(
        self,
        settings: Settings,
        log: Any = None,
        save: Callable[[Any], None] | None = None,
        started: float | None = None,
    ) -> None:
        """`log` is None for silence, `save` stores a Solution, `started` is a perf_counter time."""
        self.settings = settings
        self.log = log
        self.save = save
        self.rotation: Reals | None = None  # the orbitals of the solutions that are saved
        self.history: list[Record] = []
        # What ended the solve by raising. It is raised again once the result is in safe hands.
        self.interruption: BaseException | None = None
        self._started = time.perf_counter() if started is None else started
        self._progress = self._new_progress()
        self._next_save = _LEAST_SAVE_INTERVAL
        self._called_off = self._deferring = self._has_started = False
        self._parent: Context | None = None  # of a context that is set aside

    def restart(self, **changes: Any) -> None:
        """For solving again in the user's sight, with these settings and a new history."""
        self.settings = replace(self.settings, **changes)
        self.history = []
        self._progress = self._new_progress()

    def _new_progress(self) -> Progress | None:
        """Under MPI a silent rank has to take part in what the others show."""
        if self.log is None or (self.log.verbose < logger.NOTE and self.group.size == 1):
            return None
        return Progress(self.log, self.settings.tolerance, self.group)

    def aside(self, **changes: Any) -> "Context":
        """For a solve that prepares another. Only the limits of time and memory hold in it."""
        unwatched: dict[str, Any] = {
            "callback": None,
            "max_steps": None,
            "fixed_space": False,
            **changes,
        }
        aside = Context(replace(self.settings.automatic(), **unwatched), started=self._started)
        aside._parent = self
        return aside

    def is_first_start(self) -> bool:
        """True once for each call of the user's, since only then may a lack of memory refuse it."""
        if self._parent is not None:
            return self._parent.is_first_start()
        first, self._has_started = not self._has_started, True
        return first

    def pulse(self, activity: str) -> None:
        """Shows that work which takes no counted step goes on. It may be called at any rate."""
        if self._progress is not None:
            self._progress.pulse(self.seconds, activity)
        elif self._parent is not None:
            self._parent.pulse(activity)

    def note(self, message: str, *values: object) -> None:
        if self.log is not None:
            self.log.note("MCDFCI: " + message, *values)

    def warn(self, message: str, *values: object) -> None:
        if self.log is not None:
            self.log.warn("MCDFCI: " + message, *values)

    @property
    def group(self) -> Group:
        return self.settings.group

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def seconds_left(self) -> float:
        limit = self.settings.max_time
        return math.inf if limit is None else limit - self.seconds

    @property
    def deadline(self) -> float:
        """On the clock of time.perf_counter."""
        limit = self.settings.max_time
        return math.inf if limit is None else self._started + limit

    def timed_out(self) -> bool:
        return self.group.any(self.seconds_left <= 0)

    def steps_left(self, steps: int) -> int:
        most = self.settings.max_steps
        return 2**62 if most is None else most - steps

    def stop(self, steps: int) -> Stop | None:
        """The user's limit that has been reached, if any."""
        if self.group.stop_point(self._called_off):
            return Stop.CALLBACK
        if self.steps_left(steps) <= 0:
            return Stop.MAX_STEPS
        return Stop.MAX_TIME if self.timed_out() else None

    def observe(
        self, steps: int, snapshot: Callable[[], Snapshot], solution: Callable[[], Any]
    ) -> None:
        """Records a new step, and saves the solution when that is due."""
        if not self.history or steps > self.history[-1].step:
            self.record(steps, snapshot())
        if self.save is not None and self.group.any((begin := self.seconds) >= self._next_save):
            with self.group.without_stops():
                self.save(replace(solution(), rotation=self.rotation))
            wait = max(_LEAST_SAVE_INTERVAL, _WORK_PER_SAVE * (self.seconds - begin))
            self._next_save = self.seconds + wait

    def record(self, steps: int, snapshot: Snapshot) -> None:
        """Adds a record, or brings the last one up to date if no step was taken since."""
        record = Record(
            steps,
            self.seconds,
            per_root(snapshot.energies),
            per_root(snapshot.errors),
            snapshot.ndet,
            resident_bytes() / MEGABYTE,
        )
        if self.history and self.history[-1].step == steps:
            self.history[-1] = record
            return
        self.history.append(record)
        if self._progress is not None:
            self._progress.show(record, snapshot.spin_squares)
        elif self._parent is not None:
            self.pulse(f"trial solve, {snapshot.ndet} determinants")
        if self.settings.callback is not None and not self._called_off:
            with self.group.putting_off_errors():
                self._called_off = bool(self.settings.callback(record))

    def close_progress(self) -> None:
        if self._progress is not None:
            self._progress.close(self.history[-1] if self.history else None)

    def uninterrupted(self, work: Callable[[], T]) -> T:
        """Finishes `work` whatever signal arrives, and keeps that one as the interruption."""
        if self._deferring:
            return work()
        results: list[T] = []
        try:
            with signals_deferred(), self.group.without_stops():
                self._deferring = True
                try:
                    results.append(work())
                finally:
                    self._deferring = False
        except KeyboardInterrupt as error:
            if not results:
                raise
            self.interruption = error
        return results[0]

    def raise_interruption(self) -> None:
        """Also lets go of the exception, whose traceback keeps the engines alive."""
        error, self.interruption = self.interruption, None
        if error is not None:
            raise error
