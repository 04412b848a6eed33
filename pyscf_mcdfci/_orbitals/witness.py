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
_LEADING_ROWS = 2000  # the heaviest is admitted early


def worth_a_witness(parts: Sequence[Expansion]) -> bool:
    """A test that costs nothing, of vectors in the given orbitals. All ranks call it together."""
    for part in parts:
        weights = np.square(part.values[:_LEADING_ROWS]).max(axis=0, initial=0)
        if part.group.largest(weights).min() < _DOMINANT_WEIGHT:
            return True
        lone = np.bitwise_count(part.determinants[:, 0] ^ part.determinants[:, 1])[:_LEADING_ROWS]
        heavy = np.square(part.values[:_LEADING_ROWS]).max(axis=1) >= _DOMINANT_WEIGHT
        if part.group.any(np.any(lone[heavy].sum(axis=1) > abs(part.nelec[0] - part.nelec[1]) + 2)):
            return True  # a broken-symmetry state
    return False


def witness(problem: Problem, target: Target, context: Context, size: int) -> Solution | None:
    """For about the work of a descent to `size` determinants. Its errors are rough.

    None if the integrals are unrestricted, or max_memory leaves no room.
    """
    refiner = make_refiner(problem, context) if problem.restricted else None
    if refiner is None:
        return None
    search = Search(refiner, target, budget=DESCENT * size / 2)
    best = run_search(search, refiner.context.timed_out, context)
    context.raise_interruption()
    return as_solution(best.with_least_penalty(target), context)
