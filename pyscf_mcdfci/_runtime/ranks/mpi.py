"""A group over an mpi4py communicator, in which no rank is left waiting for one that failed.

Every collective opens with a header from each rank, which says what it is about to do. A rank that
has failed, or is leaving, sends a header that says so instead, and then all ranks raise.
"""

import contextlib
import enum
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from ..signals import handlers_replaced, termination_as_interrupt
from ..types import Integers, Reals
from . import messages
from .group import Array, Group, T

_Allocate = Callable[[int], Any]
_Wait = Callable[[list[Any]], object]


class _Act(enum.IntEnum):
    SUM = enum.auto()
    GATHER = enum.auto()
    EXCHANGE = enum.auto()
    BROADCAST = enum.auto()
    ANY = enum.auto()
    STOP_POINT = enum.auto()
    FAILED = enum.auto()
    LEFT = enum.auto()


_FLAG, _PUT_OFF, _TIMED_OUT = 1, 2, 4


@dataclass
class Traffic:
    """What this rank has taken part in."""

    collectives: int = 0
    summed_bytes: int = 0
    gathered_bytes: int = 0
    exchanged_bytes: int = 0
    waiting_seconds: float = 0.0


class MpiGroup(Group):
    """The methods that end in `_bytes`, `any` and `stop_point` also serve the C++ core."""

    def __init__(self, comm: Any) -> None:
        """`comm` is the group's own, to free."""
        self._comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.traffic = Traffic()
        self._depth = 0
        self._stops_allowed = True
        self._put_off: BaseException | None = None
        self._failure: BaseException | None = None  # known to all ranks
        self._clean_ups: set[Callable[[], None]] = set()
        self._ended: str | None = None  # why there will be no more collectives
        self._farewell = MPI.Request()

    def sum(self, values: Any) -> Reals:
        sums = np.array(values, dtype=float, order="C")
        self.sum_bytes(sums.reshape(-1).view(np.uint8))
        return sums

    def gather(self, rows: Array) -> Array:
        return _received_rows(rows, self.gather_bytes)

    def send_to_leader(self, rows: Array) -> Array:
        sizes = [rows.nbytes] + [0] * (self.size - 1)
        return _received_rows(rows, lambda data, into: self.exchange_bytes(data, sizes, into))

    def from_leader(self, compute: Callable[[], T]) -> T:
        with self.together():
            value = compute() if self.leads else None
            self._meet(_Act.BROADCAST)
            with self._committed():
                result: T = messages.broadcast(self._comm, value)
            return result if value is None else value

    def any(self, flag: object) -> bool:
        return bool(self._meet(_Act.ANY, bool(flag)).any())

    def stop_point(self, flag: object = False, timed_out: bool = False) -> bool:
        if not self._stops_allowed:
            return self.any(flag)
        own = _FLAG * bool(flag) + _PUT_OFF * (self._put_off is not None) + _TIMED_OUT * timed_out
        states = self._meet(_Act.STOP_POINT, own)
        if np.any(states & _PUT_OFF):
            error, self._put_off = self._put_off, None
            raise self._common_error(error, states & _PUT_OFF)
        if np.any(states & _TIMED_OUT):
            raise TimeoutError("max_time ran out within a step")
        return bool(np.any(states & _FLAG))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        if self._depth:
            yield
            return

        def put_off(handler: Any, number: int, frame: Any) -> None:
            with self.putting_off_errors():
                handler(number, frame)

        self._depth = 1
        try:
            with termination_as_interrupt(), handlers_replaced(put_off):
                try:
                    yield
                    self.stop_point()
                except BaseException as error:
                    for clean_up in self._clean_ups:
                        clean_up()
                    if self._failure is None and self._ended is None:
                        self._meet(_Act.FAILED, error=error)
                    raise
        finally:
            late, self._depth, self._failure, self._put_off = self._put_off, 0, None, None
        self._put_off = late  # it came after the last stop point, and waits for the next call

    def on_failure(self, clean_up: Callable[[], None]) -> None:
        self._clean_ups.add(clean_up)

    @contextlib.contextmanager
    def putting_off_errors(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._put_off = self._put_off or error

    @contextlib.contextmanager
    def without_stops(self) -> Iterator[None]:
        allowed, self._stops_allowed = self._stops_allowed, False
        try:
            yield
        finally:
            self._stops_allowed = allowed

    def sum_bytes(self, data: Any) -> None:
        if np.any(self._meet(_Act.SUM, len(data)) != len(data)):
            self._refuse_divergence()
        with self._committed():
            self._wait(messages.start_sum(self._comm, data))
        self.traffic.summed_bytes += len(data)

    def gather_bytes(self, data: Any, allocate: _Allocate) -> list[int]:
        sizes: list[int] = self._meet(_Act.GATHER, len(data)).tolist()
        with self._committed():
            self._wait(messages.start_gather(self._comm, data, allocate(sum(sizes)), sizes))
        self.traffic.gathered_bytes += sum(sizes)
        return sizes

    def exchange_bytes(self, data: Any, sizes: Sequence[int], allocate: _Allocate) -> list[int]:
        self._meet(_Act.EXCHANGE)
        outgoing, incoming = np.array(sizes, dtype=np.int64), np.empty(self.size, dtype=np.int64)
        with self._committed():
            self._wait([self._comm.Ialltoall(outgoing, incoming)])
            arriving: list[int] = incoming.tolist()
            into = allocate(sum(arriving))
            self._wait(messages.start_exchange(self._comm, data, sizes, into, arriving))
        self.traffic.exchanged_bytes += sum(arriving)
        return arriving

    def say_farewell(self) -> Any:
        """Returns at once, with a request that is complete when all ranks have heard it."""
        if self._ended is None:
            self._ended = "the communicator of this calculation has been freed: solve again"
            self._last_headers = np.array([_Act.LEFT, 0]), np.empty((self.size, 2), dtype=np.int64)
            self._farewell = self._comm.Iallgather(*self._last_headers)
        return self._farewell

    def try_to_free(self) -> bool:
        """Frees the communicator if it has carried its last message."""
        if finished := self._ended is not None and bool(self._farewell.Test()):
            self._comm.Free()
        return finished

    def _meet(self, act: _Act, value: int = 0, error: BaseException | None = None) -> Integers:
        """Each rank's value, if all are about to do the same."""
        if self._ended is not None:
            raise RuntimeError(self._ended)
        if self._failure is not None:
            raise self._failure
        own, headers = np.array([act, value]), np.empty((self.size, 2), dtype=np.int64)
        self._wait([self._comm.Iallgather(own, headers)], messages.wait_for)
        self.traffic.collectives += 1
        acts = headers[:, 0].tolist()
        if _Act.LEFT in acts:
            self._ended = (
                f"rank {acts.index(_Act.LEFT)} has exited, or freed comm, while this one is still "
                "in MCDFCI: see its own error, and make the same calls on every rank"
            )
            raise RuntimeError(self._ended)
        if _Act.FAILED in acts:
            self._failure = self._common_error(error, headers[:, 0] == _Act.FAILED)
            if error is None:
                raise self._failure
        elif acts.count(act) < self.size:
            self._refuse_divergence()
        return headers[:, 1]

    def _common_error(self, own: BaseException | None, raising: Array) -> BaseException:
        """This rank's exception, or else a copy of the first rank's that has one."""
        source = int(np.flatnonzero(raising)[0])
        with self._committed():
            sent = _portable(own) if self.rank == source else None
            copy: BaseException = messages.broadcast(self._comm, sent, source)
        if own is None and sys.version_info >= (3, 11):
            copy.add_note(f"(raised on rank {source})")
        return copy if own is None else own

    def _refuse_divergence(self) -> NoReturn:
        self._failure = RuntimeError(
            "the ranks of comm are no longer in step: every rank must make the same calls of "
            "MCDFCI, with the same options, in the same order"
        )
        raise self._failure

    @contextlib.contextmanager
    def _committed(self) -> Iterator[None]:
        """After the headers the others are sending, and cannot be told of a failure."""
        try:
            yield
        except BaseException:
            print(f"MCDFCI: rank {self.rank} failed within a message", file=sys.stderr)
            traceback.print_exc()
            self._comm.Abort(1)

    def _wait(self, requests: list[Any], wait: _Wait = messages.complete) -> None:
        """MPI writes into the buffers until the end, so a signal's exception has to wait."""
        started = time.perf_counter()
        while any(requests):  # a complete request is null
            try:
                wait(requests)
            except (KeyboardInterrupt, SystemExit) as error:
                self._put_off = self._put_off or error
        self.traffic.waiting_seconds += time.perf_counter() - started


def _received_rows(rows: Array, send: Callable[[Any, _Allocate], object]) -> Array:
    received: list[Array] = []

    def allocate(size: int) -> Array:
        received.append(np.empty(size, dtype=np.uint8))
        return received[0]

    send(np.ascontiguousarray(rows).reshape(-1).view(np.uint8), allocate)
    return received[0].view(rows.dtype).reshape(-1, *rows.shape[1:])


def _portable(error: BaseException | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
