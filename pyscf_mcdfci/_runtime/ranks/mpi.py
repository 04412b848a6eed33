"""A group over an mpi4py communicator, in which no rank is left waiting for one that failed.

Every collective opens with a header from each rank, which says what it is about to do. A rank that
has failed, or is exiting, sends a header that says so instead, and then all ranks raise.
"""

import atexit
import contextlib
import enum
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from ..signals import handlers_replaced
from ..types import Integers, Reals
from .group import Array, Group, T

_Allocate = Callable[[int], Any]
# A waiting rank lets others have its core, and after this many seconds sleeps between looks.
_SPINNING_SECONDS = 0.05
# How long a rank that dies of an exception waits to tell the others, before it aborts the job.
_FAREWELL_SECONDS = 30.0


class _Act(enum.IntEnum):
    SUM = enum.auto()
    GATHER = enum.auto()
    EXCHANGE = enum.auto()
    BROADCAST = enum.auto()
    ANY = enum.auto()
    STOP_POINT = enum.auto()
    FAILED = enum.auto()
    EXITED = enum.auto()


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
        self._comm = comm.Dup()  # so that no message of the user's can meet ours
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.traffic = Traffic()
        self._depth = 0
        self._stops_allowed = True
        self._put_off: BaseException | None = None
        self._failure: BaseException | None = None  # known to all ranks
        self._deserted = False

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
            result: T = pkl5.Intracomm(self._comm).bcast(value)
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
            with handlers_replaced(put_off):
                try:
                    yield
                    self.stop_point()
                except BaseException as error:
                    if self._failure is None and not self._deserted:
                        self._meet(_Act.FAILED, error=error)
                    raise
        finally:
            late, self._depth, self._failure, self._put_off = self._put_off, 0, None, None
        self._put_off = late  # it came after the last stop point, and waits for the next call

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
        self._wait(self._comm.Iallreduce(MPI.IN_PLACE, [data, MPI.DOUBLE]))
        self.traffic.summed_bytes += len(data)

    def gather_bytes(self, data: Any, allocate: _Allocate) -> list[int]:
        sizes: list[int] = self._meet(_Act.GATHER, len(data)).tolist()
        into = self._allocated(allocate, sum(sizes))
        self._wait(self._comm.Iallgatherv([data, MPI.BYTE], [into, sizes, MPI.BYTE]))
        self.traffic.gathered_bytes += sum(sizes)
        return sizes

    def exchange_bytes(self, data: Any, sizes: Sequence[int], allocate: _Allocate) -> list[int]:
        self._meet(_Act.EXCHANGE)
        outgoing, incoming = np.array(sizes, dtype=np.int64), np.empty(self.size, dtype=np.int64)
        self._wait(self._comm.Ialltoall(outgoing, incoming))
        arriving: list[int] = incoming.tolist()
        into = self._allocated(allocate, sum(arriving))
        self._wait(self._comm.Ialltoallv([data, sizes, MPI.BYTE], [into, arriving, MPI.BYTE]))
        self.traffic.exchanged_bytes += sum(arriving)
        return arriving

    def announce_exit(self) -> Any:
        """Returns the request, or None if nobody is left to tell."""
        if self._deserted:
            return None
        self._farewell = np.array([_Act.EXITED, 0]), np.empty((self.size, 2), dtype=np.int64)
        return self._comm.Iallgather(*self._farewell)

    def _meet(self, act: _Act, value: int = 0, error: BaseException | None = None) -> Integers:
        """Each rank's value, if all are about to do the same."""
        if self._deserted:
            raise RuntimeError("a rank of comm has exited, so the calculation cannot go on")
        if self._failure is not None:
            raise self._failure
        own, headers = np.array([act, value]), np.empty((self.size, 2), dtype=np.int64)
        self._wait(self._comm.Iallgather(own, headers))
        self.traffic.collectives += 1
        acts = headers[:, 0].tolist()
        if _Act.EXITED in acts:
            self._deserted = True
            raise RuntimeError(
                f"rank {acts.index(_Act.EXITED)} has exited while this one is still in MCDFCI: see "
                "its own error, and make the same calls on every rank"
            )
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
        copy: BaseException = self._comm.bcast(
            _portable(own) if self.rank == source else None, source
        )
        if own is None and sys.version_info >= (3, 11):
            copy.add_note(f"(raised on rank {source})")
        return copy if own is None else own

    def _refuse_divergence(self) -> NoReturn:
        self._failure = RuntimeError(
            "the ranks of comm are no longer in step: every rank must make the same calls of "
            "MCDFCI, with the same options, in the same order"
        )
        raise self._failure

    def _allocated(self, allocate: _Allocate, size: int) -> Any:
        try:
            return allocate(size)
        except MemoryError:  # the others are already sending, and cannot be told
            print(f"MCDFCI: no memory for a message on rank {self.rank}", file=sys.stderr)
            self._comm.Abort(1)

    def _wait(self, request: Any) -> None:
        started = time.perf_counter()
        while not request.Test():
            if time.perf_counter() - started < _SPINNING_SECONDS:
                os.sched_yield()
            else:
                time.sleep(5e-4)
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


_GROUPS: list[MpiGroup] = []
_KEY = MPI.Comm.Create_keyval()


def attached_group(comm: Any) -> MpiGroup:
    """One group for each communicator, kept as an attribute of it."""
    if comm.Get_attr(_KEY) is None:
        _GROUPS.append(MpiGroup(comm))
        comm.Set_attr(_KEY, _GROUPS[-1])
    group: MpiGroup = comm.Get_attr(_KEY)
    return group


@atexit.register
def _say_farewell() -> None:
    """Ranks that end normally meet here. One that is still calculating gets an exception."""
    if MPI.Is_finalized():
        return
    requests = [request for group in _GROUPS if (request := group.announce_exit()) is not None]
    started = time.perf_counter()
    while not MPI.Request.Testall(requests):
        if hasattr(sys, "last_value") and time.perf_counter() - started > _FAREWELL_SECONDS:
            MPI.COMM_WORLD.Abort(1)
        time.sleep(1e-3)
