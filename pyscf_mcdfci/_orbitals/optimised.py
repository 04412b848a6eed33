"""Solves in orbitals of the solver's own choice."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._model.problem import Problem
from .._model.target import Target, in_orbitals
from .._runtime.advice import OptionError, option
from .._runtime.context import Context, Snapshot
from .._runtime.ranks import ALONE
from .._runtime.stops import Stop
from .._states.driver import lowest_states
from .._vectors.solution import Solution, Start
from .effort import DESCENT
from .natural import natural_orbitals
from .refiner import Refiner, spare_bytes
from .search import Search
from .trial import Trial, heaviest
from .warm import warm_trial

# Of max_time: the rest is for the final descent.
_TIME_SHARE = 0.4
# The final descent starts from this many basis functions for each root, which fix the state.
_HANDED_ON = 1000
# Beside the rotated integrals, in their units: an engine's tables, lists and vectors.
_ENGINE_ROOM, _LEAST_ROOM = 1.0, 3e7


def in_optimised_orbitals(
    problem: Problem, target: Target, start: Start, context: Context
) -> Solution:
    """An interrupt that leaves a result ends the solve, and is kept in the context."""
    if not problem.restricted:
        raise OptionError(
            option("orbitals", "optimised"),
            " needs one set of orbitals for both spins, and these integrals are unrestricted: "
            "start from ROHF or UHF natural orbitals, or keep the given ones",
        )
    start, interrupted = _chosen(problem, target.with_penalty(start.penalty), start, context)
    rotation = context.rotation = start.rotation
    assert rotation is not None
    if interrupted:
        return context.uninterrupted(lambda: _as_result(start, context))
    problem, target = in_orbitals(problem, target, rotation, context.group)
    return replace(lowest_states(problem, target, start, context), rotation=rotation)


def witness(problem: Problem, target: Target, context: Context, size: int) -> Solution | None:
    """Variational states in good orbitals, for the work of a descent to `size` determinants.

    None if the problem is unrestricted, or there is no room or time to find any.
    """
    if not problem.restricted or not _has_room(problem, context):
        return None
    search = Search(Refiner(problem, _alone(context)), target, DESCENT * size / 2)
    best = _run(search, search.steps(), context)
    context.raise_interruption()
    return None if best is None else _solution(best, context)


def _chosen(problem: Problem, target: Target, start: Start, context: Context) -> tuple[Start, bool]:
    """A start with the rotation to solve in, and whether the search for it was interrupted."""
    group = context.group
    if start.rotation is not None and (start.resumed is not None or start.gap > 0):
        return start, False
    if not _has_room(problem, context):
        if start.rotation is not None:
            return start, False
        return Start(rotation=natural_orbitals(problem, target, context)), False
    refiner = Refiner(problem, _alone(context))
    warm = None
    if start.rotation is not None and start.vectors:
        warm = warm_trial(refiner, target, start, group)
        if warm is None:
            return start, False
    search = Search(refiner, target)
    best = _run(search, search.steps(warm), context)
    if best is None:
        context.raise_interruption()
        return replace(start, rotation=np.eye(problem.norb)), False
    if context.log is not None:
        context.log.info("MCDFCI optimised the orbitals from a %s start", best.name)
    if context.interruption is None:
        best = replace(best, parts=heaviest(best.parts, _HANDED_ON * target.nroots))
    solution = _solution(best, context)
    chosen = Start(resumed=solution, rotation=best.rotation, penalty=solution.penalty)
    return chosen, context.interruption is not None


def _has_room(problem: Problem, context: Context) -> bool:
    needed = _LEAST_ROOM + _ENGINE_ROOM * 4 * problem.eri[0].nbytes
    return context.group.all(spare_bytes(problem, context) > needed)


def _alone(context: Context) -> Context:
    limit = context.settings.max_time
    if limit is not None:
        limit = context.seconds + _TIME_SHARE * max(context.seconds_left, 0)
    return context.aside(group=ALONE, max_time=limit)


def _run(search: Search, steps: Iterator[None], context: Context) -> Trial | None:
    """The first rank searches, and all meet between its steps. An interrupt goes to the context."""
    group = context.group
    try:
        while group.from_leader(lambda: next(steps, True) is None and not search.timed_out()):
            group.stop_point()
    except KeyboardInterrupt as error:
        context.interruption = error
    return context.uninterrupted(lambda: group.from_leader(lambda: search.best))


def _solution(trial: Trial, context: Context) -> Solution:
    ones, spin = np.ones(len(trial.energies)), trial.target.spin
    parts = [part.spread_over(context.group) for part in trial.parts]
    solution = Solution(parts, trial.energies, trial.error * ones, ones, rotation=trial.rotation)
    if spin is None:
        return solution
    lifts = spin.penalty * (trial.spin_squares() - spin.square)
    return replace(solution, penalty=spin.penalty, lifts=lifts)


def _as_result(start: Start, context: Context) -> Solution:
    assert start.resumed is not None
    solution = replace(start.resumed, stop=Stop.INTERRUPTED)
    ndet = context.group.total(sum(part.unfolded_size() for part in solution.parts))
    context.record(0, Snapshot(np.sort(solution.plain_energies), solution.errors, ndet))
    if context.save is not None:
        context.save(solution)
    return solution
