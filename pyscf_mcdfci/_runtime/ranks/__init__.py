"""The processes that share one calculation. mpi4py is imported only if there are several."""

from typing import Any

from .group import ALONE, Group, detached

__all__ = ["ALONE", "Group", "detached", "group_of"]


def group_of(comm: Any) -> Group:
    """The group for the option `comm`. The first call with a communicator is collective."""
    if comm is None:
        return ALONE
    if not hasattr(comm, "Get_size"):
        raise TypeError(f"comm={comm!r}: give an mpi4py communicator such as MPI.COMM_WORLD")
    if not comm:
        raise ValueError(
            "comm is MPI.COMM_NULL: it has been freed, or a Split left this rank out. Give a "
            "communicator that holds this rank, or None"
        )
    if comm.Is_inter():
        raise ValueError("comm is an intercommunicator: give comm.Merge() instead")
    if comm.Get_size() == 1:
        return ALONE
    from .attachment import attached_group

    return attached_group(comm)
