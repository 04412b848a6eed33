"""Variational energies in good orbitals, by which to judge a solve in the given ones."""

from collections.abc import Sequence

import numpy as np

from .._model.problem import Problem
from .._model.target import Target
from .._runtime.context import Context
from .._vectors.expansion import Expansion
from .._vectors.solution import Solution
from .effort import DESCENT
from .running import as_solution, make_refiner, run_search
from .search import Search

# Where one basis function has this weight, the orbitals fit the state and no other is near. C2,
# which is as hard as such molecules get, has 0.7.
_DOMINANT_WEIGHT = 0.6


def worth_a_witness(parts: Sequence[Expansion]) -> bool:
    """A test that costs nothing, of the leading part of the states in the given orbitals."""
    return not all(map(_is_single_reference, parts))


def _is_single_reference(part: Expansion) -> bool:
    """Whether each column is led by one determinant, with no open shell that its spin can spare."""
    lone = np.bitwise_count(part.determinants[:, 0] ^ part.determinants[:, 1]).sum(axis=1)
    plain = lone == abs(part.nelec[0] - part.nelec[1])
    weights = np.square(part.values[plain]).max(axis=0, initial=0)
    return bool(part.group.largest(weights).min() >= _DOMINANT_WEIGHT)


def witness(problem: Problem, target: Target, context: Context, size: int) -> Solution | None:
    """For about the work of a descent to `size` determinants. Its errors are rough.

    None if the integrals are unrestricted, or max_memory leaves no room.
    """
    refiner = make_refiner(problem, context) if problem.restricted else None
    if refiner is None:
        return None
    search = Search(refiner, target, budget=DESCENT * size / 2)
    best = run_search(search, search.afresh(), context)
    context.raise_interruption()
    return as_solution(best.with_least_penalty(target), context)
