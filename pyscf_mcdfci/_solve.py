"""The one way down from a checked problem to its lowest states."""

from ._model.problem import Problem
from ._model.target import Target
from ._runtime.context import Context
from ._states.driver import lowest_states
from ._vectors.solution import Solution, Start


def solve(problem: Problem, target: Target, start: Start, context: Context) -> Solution:
    """An interrupt that leaves a result ends the solve, and is kept in the context."""
    return lowest_states(problem, target, start, context)
