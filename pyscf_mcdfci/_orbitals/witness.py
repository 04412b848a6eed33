"""Variational energies in good orbitals, by which to judge a solve in the given ones."""

from .._model.problem import Problem
from .._model.target import Target
from .._runtime.context import Context
from .._vectors.solution import Solution
from .effort import DESCENT
from .running import as_solution, make_refiner, run_search
from .search import Search

# The work of a few starts beyond the first, in the units of effort.py, however short the vector.
_FOR_STARTS = 0.2


def witness(problem: Problem, target: Target, context: Context, size: int) -> Solution | None:
    """For about the work of a descent to `size` determinants. Its errors are rough.

    None if the integrals are unrestricted, or max_memory leaves no room.
    """
    refiner = make_refiner(problem, context) if problem.restricted else None
    if refiner is None:
        return None
    search = Search(refiner, target, budget=_FOR_STARTS + DESCENT * size / 2)
    best = run_search(search, search.afresh(), context)
    context.raise_interruption()
    return as_solution(best.with_least_penalty(target), context)
