"""Turns SIGINT and SIGTERM into KeyboardInterrupt, where that cannot cost the result."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

# Wrappers such as `timeout` and `mpirun` pass on a signal that the process also gets directly.
_ECHO_SECONDS = 1.0
_SIGNALLED = 128  # plus the signal's number is the exit status, as in the shell


class StopSignals:
    """Outside `interruptible` a signal is only noted. A second Ctrl-C raises anywhere."""

    def __init__(self) -> None:
        self.received: signal.Signals | None = None
        self._received_at = 0.0
        self._armed = False
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "StopSignals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @property
    def complaint(self) -> str:
        return f"stopped by {(self.received or signal.SIGINT).name} before there was a result"

    @property
    def exit_status(self) -> int:
        return _SIGNALLED + (self.received or signal.SIGINT)

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        """Raises at once if a signal came earlier."""
        try:
            self._armed = True
            if self.received is not None:
                raise KeyboardInterrupt
            yield
        finally:
            self._armed = False

    def _handle(self, number: int, _: object) -> None:
        if self.received is None:
            self.received, self._received_at = signal.Signals(number), time.monotonic()
            if self._armed:
                raise KeyboardInterrupt
        elif number == signal.SIGINT and time.monotonic() - self._received_at > _ECHO_SECONDS:
            raise KeyboardInterrupt
