"""Collective operations. This class is one process by itself, for which they do nothing."""

import contextlib
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..types import Reals

T = TypeVar("T")
Array = np.ndarray[Any, Any]


class Group:
    """All ranks run the same code, and must reach the same collectives in the same order.

    So whatever steers a calculation (a clock, a memory reading, a callback's answer) goes through
    one of these methods first.
    """

    rank = 0
    size = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def sum(self, values: Any) -> Reals:
        return np.asarray(values, dtype=float)

    def gather(self, rows: Array) -> Array:
        """The rows of all ranks, in rank order."""
        return rows

    def send_to_leader(self, rows: Array) -> Array:
        """The same, but only rank 0 gets any."""
        return rows

    def from_leader(self, compute: Callable[[], T]) -> T:
        """Calls `compute` on rank 0 alone, and gives all ranks its result."""
        return compute()

    def any(self, flag: object) -> bool:
        return bool(flag)

    def stop_point(self, flag: object = False, timed_out: bool = False) -> bool:
        """`any`, and the place where what one rank has put off is raised on all."""
        return bool(flag)

    def together(self) -> contextlib.AbstractContextManager[None]:
        """An exception that leaves this block on one rank does so on all.

        Inside, signals are put off until a stop point, so that they find all ranks in one state.
        """
        return contextlib.nullcontext()

    def on_failure(self, clean_up: Callable[[], None]) -> None:
        """From now on it is called whenever an exception leaves `together` on several ranks."""

    def putting_off_errors(self) -> contextlib.AbstractContextManager[None]:
        """An exception in this block waits for the next stop point."""
        return contextlib.nullcontext()

    def without_stops(self) -> contextlib.AbstractContextManager[None]:
        """Stop points in this block raise nothing."""
        return contextlib.nullcontext()

    def all(self, flag: object) -> bool:
        return not self.any(not flag)

    def total(self, count: int) -> int:
        return int(self.sum([count])[0])

    def share(self, count: int) -> int:
        """One rank's part of `count`."""
        return -(-count // self.size)

    def least(self, value: float) -> float:
        return float(self.gather(np.array([value], dtype=float)).min())

    def largest(self, values: Reals) -> Reals:
        """Element by element."""
        return np.asarray(self.gather(values[None]).max(axis=0))

    def nth_largest(self, sizes: Reals, place: int) -> float:
        """Of all ranks' sizes, which are not negative. The largest has place 1."""
        if self.size == 1:
            return float(np.partition(sizes, -place)[-place])
        # Such floats are ordered as their bits are, so the answer can be found bit by bit.
        ordered, found = np.sort(sizes).view(np.int64), 0
        for bit in reversed(range(63)):
            trial = found | 1 << bit
            if self.total(len(ordered) - int(np.searchsorted(ordered, trial))) >= place:
                found = trial
        return float(np.array(found).view(float))


ALONE = Group()


class _Detached(Group):
    """What a pickle holds in place of a group. Passing for one process would give wrong sums."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError(
            f"this result is one share of a calculation on {self.size} ranks, and was pickled "
            "without its communicator: solve again, from a checkpoint if there is one"
        )

    sum = gather = send_to_leader = from_leader = any = stop_point = _refuse


def detached(rank: int, size: int) -> Group:
    return ALONE if size == 1 else _Detached(rank, size)
