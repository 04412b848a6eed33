"""python leaving_rank.py MOMENT WAY: the last rank leaves at that moment, in that way.

A sum over the solver's group stands for a solve, which spares each rank the import of PySCF.
"""

import contextlib
import sys
import time

from mpi4py import MPI

from pyscf_mcdfci._runtime import exits
from pyscf_mcdfci._runtime.ranks import group_of

COMM = MPI.COMM_WORLD
MOMENT, WAY = sys.argv[1:]
exits.GRACE_SECONDS = 1


def leave_at(moment):
    if moment != MOMENT or COMM.rank < COMM.size - 1:
        return
    if WAY == "exception":
        raise ZeroDivisionError
    if WAY == "raised_exit":
        raise SystemExit("no input")
    if WAY == "finalize":
        MPI.Finalize()
    with contextlib.suppress(SystemExit if WAY == "caught_exit" else ()):
        sys.exit("no input" if WAY.endswith("exit") else 0)


def calculate():
    with group_of(COMM).together():
        assert group_of(COMM).total(1) == COMM.size


leave_at("first")
calculate()
leave_at("between")
calculate()
leave_at("last")
COMM.Barrier()  # the user's own
leave_at("done")
if COMM.rank == 0:
    time.sleep(exits.GRACE_SECONDS + 0.5)
    print("finished")
