"""python long_messages.py COUNT [BYTES]: each kind of message with COUNT numbers, cut at BYTES."""

import sys

import numpy as np
from mpi4py import MPI

from pyscf_mcdfci._runtime.ranks import group_of, messages

COUNT = int(sys.argv[1])
if len(sys.argv) > 2:
    messages.LARGEST_MESSAGE = int(sys.argv[2])
group = group_of(MPI.COMM_WORLD)


def check(values, factor=1):
    assert len(values) == COUNT
    for start in range(0, COUNT, 1 << 20):
        part = values[start : start + (1 << 20)]
        assert np.array_equal(part, factor * np.arange(start, start + len(part)))


def own_rows():
    """Rank 0 has five, the last rank all the rest, and any other none."""
    if group.rank == group.size - 1:
        return np.arange(5, COUNT, dtype=float)
    return np.arange(5.0 if group.leads else 0.0)


check(group.gather(own_rows()))
check(group.from_leader(lambda: np.arange(COUNT, dtype=float)))
if group.leads:
    check(group.send_to_leader(own_rows()))
else:
    assert len(group.send_to_leader(own_rows())) == 0
sums = np.arange(COUNT, dtype=float)
group.sum_bytes(sums.view(np.uint8))
check(sums, group.size)
if group.all(True) and group.leads:
    print("all arrived")
