"""Runs a search within the user's limits, on the first rank, and shares out what it finds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._model.problem import Problem
from .._runtime.advice import BudgetError
from .._runtime.context import Context
from .._runtime.ranks import ALONE
from .._vectors.solution import Solution
from .refiner import Refiner, spare_bytes
from .search import Search
from .trial import Trial

_TIME_SHARE = 0.4  # of what is left of max_time; the rest is for the descent
# Bytes beside the rotated integrals: for an engine's tables and lists, as a multiple of the packed
# integrals, and for the shortest vectors.
_ENGINE_ROOM, _LEAST_ROOM = 4, 6e7


def make_refiner(problem: Problem, context: Context) -> Refiner | None:
    """None if max_memory has no room for one."""
    needed = _LEAST_ROOM + _ENGINE_ROOM * problem.eri[0].nbytes
    if context.group.any(spare_bytes(problem, context) < needed):
        return None
    limit = context.settings.max_time
    if limit is not None:
        limit = context.seconds + _TIME_SHARE * max(context.seconds_left, 0)
    return Refiner(problem, context.aside(group=ALONE, max_time=limit))


def run_search(search: Search, steps: Iterator[None], context: Context) -> Trial:
    """All ranks meet between its steps. An interrupt that leaves a trial goes to the context."""

    def goes_on() -> bool:
        try:
            return next(steps, True) is None and not search.timed_out()
        except (MemoryError, BudgetError):
            if search.best is None:
                raise
            return False

    group = context.group
    try:
        while group.from_leader(goes_on):
            context.pulse("optimising the orbitals")
            group.stop_point()
    except KeyboardInterrupt as error:
        context.interruption = error
    best = context.uninterrupted(lambda: group.from_leader(lambda: search.best))
    if best is None:
        context.raise_interruption()
    assert best is not None
    return best


def as_solution(trial: Trial, context: Context) -> Solution:
    ones, spin = np.ones(len(trial.energies)), trial.target.spin
    parts = [part.spread_over(context.group) for part in trial.parts]
    solution = Solution(parts, trial.energies, trial.error * ones, ones, rotation=trial.rotation)
    return (
        solution if spin is None else replace(solution, penalty=spin.penalty, lifts=trial.lifts())
    )
