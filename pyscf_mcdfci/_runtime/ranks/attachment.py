"""Ties a group's life to the user's communicator: from its first use until it is freed.

A group talks over a duplicate, so that no message of the user's can meet ours.
"""

import warnings
from typing import Any

from mpi4py import MPI

from ..exits import farewells
from .messages import wait_for
from .mpi import MpiGroup

# A rank that ends with status 0 before its first solve cannot be told from one that is slow.
_PATIENCE_SECONDS = 300.0

# Their duplicates are freed once all ranks have said farewell on them.
_groups: list[MpiGroup] = []


def attached_group(comm: Any) -> MpiGroup:
    group: MpiGroup | None = comm.Get_attr(_GROUP_KEY)
    if group is None:
        group = MpiGroup(_duplicate(comm))
        comm.Set_attr(_GROUP_KEY, group)
        _groups[:] = [*(old for old in _groups if not old.try_to_free()), group]
    return group


def _duplicate(comm: Any) -> Any:
    duplicate, request = comm.Idup()
    if not wait_for([request], _PATIENCE_SECONDS):
        warnings.warn(
            f"rank {comm.Get_rank()} has waited {_PATIENCE_SECONDS:.0f} s for the other ranks of "
            "comm, and goes on waiting: every one of them must call MCDFCI",
            RuntimeWarning,
            stacklevel=1,
        )
        wait_for([request])
    return duplicate


def _leave_all_groups(*_: object) -> None:
    """Ranks that end normally meet here. One that is still calculating gets an exception."""
    wait_for([group.say_farewell() for group in _groups])
    while _groups:
        _groups.pop().try_to_free()


_GROUP_KEY = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, group: group.say_farewell())
# MPI_Finalize, if the user calls it, begins by deleting the attributes of COMM_SELF.
MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=_leave_all_groups), True)
farewells.append(_leave_all_groups)
