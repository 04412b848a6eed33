"""Moves bytes of any length between the ranks of a communicator."""

import itertools
import os
import time
from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

# Before version 4, MPI counts in 32 bits, and so does Open MPI 5.
LARGEST_MESSAGE = 1 << 30  # bytes
# A waiting rank lets others have its core, and after this many seconds sleeps between looks.
_SPINNING_SECONDS = 0.05
_NAP_SECONDS = 5e-4


def wait_for(requests: Sequence[Any], patience: float = float("inf")) -> bool:
    """For ranks that may be far behind. Returns whether they came within `patience` seconds."""
    started = time.perf_counter()
    while not MPI.Request.Testall(requests):
        waited = time.perf_counter() - started
        if waited > patience:
            return False
        if waited < _SPINNING_SECONDS:
            os.sched_yield()
        else:
            time.sleep(_NAP_SECONDS)
    return True


def complete(requests: Sequence[Any]) -> None:
    """For ranks that are all there. A long message moves only inside MPI, so nobody may sleep."""
    if not wait_for(requests, _SPINNING_SECONDS):
        MPI.Request.Waitall(requests)


def start_sum(comm: Any, data: Any) -> list[Any]:
    """Of doubles, in place."""
    return [comm.Iallreduce(MPI.IN_PLACE, [piece, MPI.DOUBLE]) for piece in _pieces(data)]


def start_gather(comm: Any, data: Any, into: Any, sizes: Sequence[int]) -> list[Any]:
    return _start_in_pieces(comm, [data] * len(sizes), _split(into, sizes))


def start_exchange(
    comm: Any, data: Any, sizes: Sequence[int], into: Any, arriving: Sequence[int]
) -> list[Any]:
    return _start_in_pieces(comm, _split(data, sizes), _split(into, arriving))


def broadcast(comm: Any, value: Any, source: int = 0) -> Any:
    """Of any object. Arrays travel without being copied into a pickle."""
    return pkl5.Intracomm(comm).bcast(value, source)


def _start_in_pieces(comm: Any, outgoing: Sequence[Any], incoming: Sequence[Any]) -> list[Any]:
    """Each list has a buffer for each rank. Messages between two ranks keep their order.

    Iallgatherv and Ialltoallv would do for short ones, but with those three ranks of Open MPI 4.1
    were seen to wait for each other for ever.
    """
    return [
        start([piece, MPI.BYTE], rank, 0)
        for start, buffers in ((comm.Irecv, incoming), (comm.Isend, outgoing))
        for rank, buffer in enumerate(buffers)
        for piece in _pieces(buffer)
    ]


def _pieces(data: Any) -> Iterator[Any]:
    return (data[at : at + LARGEST_MESSAGE] for at in range(0, len(data), LARGEST_MESSAGE))


def _split(data: Any, sizes: Sequence[int]) -> list[Any]:
    ends = itertools.accumulate(sizes)
    return [data[end - size : end] for size, end in zip(sizes, ends, strict=True)]
