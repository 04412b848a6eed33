"""The one way down from a checked problem to its lowest states."""

from dataclasses import replace

from ._model.problem import Problem
from ._model.target import Target, in_orbitals
from ._runtime.context import Context
from ._runtime.settings import Orbitals
from ._runtime.types import Reals
from ._states.driver import lowest_states
from ._vectors.rotation import guess_in
from ._vectors.solution import Solution, Start
from ._vectors.sparse import same_rotation


def solve(problem: Problem, target: Target, start: Start, context: Context) -> Solution:
    """An interrupt that leaves a result ends the solve, and is kept in the context."""
    orbitals = context.settings.orbitals
    if isinstance(orbitals, Orbitals):
        return _in_these_orbitals(None, problem, target, start, context)
    return _in_these_orbitals(orbitals, problem, target, start, context)


def _in_these_orbitals(
    rotation: Reals | None, problem: Problem, target: Target, start: Start, context: Context
) -> Solution:
    start = _moved(start, rotation, problem, context)
    if rotation is not None:
        problem, target = in_orbitals(problem, target, rotation, context.group)
    context.rotation = rotation
    return replace(lowest_states(problem, target, start, context), rotation=rotation)


def _moved(start: Start, rotation: Reals | None, problem: Problem, context: Context) -> Start:
    """A start in other orbitals is only a guess."""
    if same_rotation(start.rotation, rotation):
        return start
    space = problem.norb, problem.nelec
    vectors = start.vectors if start.resumed is None else start.resumed.vectors(problem.nelec)
    guesses = [guess_in(rotation, v, start.rotation, space, context.group) for v in vectors]
    return Start(guesses, rotation=rotation, penalty=start.penalty)
