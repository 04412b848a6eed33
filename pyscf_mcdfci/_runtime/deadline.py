"""`max_time` in the phases that precede any result: reading and transforming integrals."""

import time

from .advice import OptionError, option

# There is no result without the integrals, so they get this much longer than max_time allows.
_GRACE_SECONDS = 3.0


class Deadline:
    def __init__(self, max_time: float | None, purpose: str) -> None:
        self._started = time.perf_counter()
        self._max_time, self._purpose = max_time, purpose

    def check(self) -> None:
        elapsed = time.perf_counter() - self._started
        if self._max_time is not None and elapsed > self._max_time + _GRACE_SECONDS:
            raise OptionError(
                option("max_time", f"{self._max_time:.3g}"),
                f" is too short {self._purpose}, so there is no result: allow more seconds",
            )
