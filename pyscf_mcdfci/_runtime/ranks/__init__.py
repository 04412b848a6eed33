"""The processes that share one calculation. Only `mpi.py` sees mpi4py."""

from typing import Any

from .group import ALONE, Group, detached

__all__ = ["ALONE", "Group", "detached", "group_of"]


def group_of(comm: Any) -> Group:
    """The group for the option `comm`. The first call with a communicator is collective."""
    if comm is None:
        return ALONE
    if not hasattr(comm, "Get_size"):
        raise TypeError(f"comm={comm!r}: give an mpi4py communicator such as MPI.COMM_WORLD")
    if comm.Get_size() == 1:
        return ALONE
    from .mpi import attached_group

    return attached_group(comm)
