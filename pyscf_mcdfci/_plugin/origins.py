"""Lets a vector that comes back as `ci0` tell which solve it is from, on any solver object.

That is a Python attribute, which copies, pickles and files lack. They are ordinary guesses.
"""

from dataclasses import replace
from typing import Any

from .._runtime.ranks import Group
from .densities import digest
from .result import Result

_ATTRIBUTE = "_mcdfci_origin"


def mark_origin(result: Result, threads: int = 1) -> None:
    origin = replace(result, vectors=(), history=[])  # so that no vector refers to itself
    space = result.problem.norb, result.problem.nelec
    for root, vector in enumerate(result.vectors):
        setattr(vector, _ATTRIBUTE, (origin, root, digest(vector, *space, threads)))


def origin_of(vectors: list[Any], group: Group) -> Result | None:
    """The result whose lowest roots these are, in order and unchanged."""
    marks = [getattr(vector, _ATTRIBUTE, None) for vector in vectors]
    origin: Result | None = marks[0][0] if marks and marks[0] else None
    intact = origin is not None and all(
        mark is not None
        and mark[0] is origin
        and mark[1:] == (root, digest(vector, origin.problem.norb, origin.problem.nelec))
        for root, (vector, mark) in enumerate(zip(vectors, marks, strict=True))
    )
    if not (vectors and group.all(intact)) or origin is None:
        return None
    return replace(origin, vectors=tuple(vectors))
