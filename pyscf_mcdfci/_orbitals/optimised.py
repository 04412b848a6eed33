"""Solves in orbitals of the solver's own choice."""

import math
from dataclasses import replace

import numpy as np

from .._model.problem import Problem, space_shape
from .._model.target import Target, in_orbitals
from .._runtime.context import Context, Snapshot
from .._runtime.stops import Stop
from .._states.driver import lowest_states
from .._vectors.solution import Solution, Start
from . import spin
from .natural import natural_orbitals
from .running import as_solution, make_refiner, run_search
from .search import FILLED, Search
from .trial import Trial
from .warm import Course, reviewed


def in_optimised_orbitals(
    problem: Problem, target: Target, start: Start, context: Context
) -> Solution:
    """For restricted integrals. An interrupt that leaves a result is kept in the context."""
    chosen = _chosen(problem, with_spin_of(start, problem, target), start, context)
    if target.spin is None and start.penalty is None and chosen.penalty is not None:
        context.note(
            "the open shells couple to the lowest spin, which is kept pure as by fix_spin_. "
            "For another spin, call fix_spin_ with its ss."
        )
    start = replace(chosen, in_casscf=start.in_casscf)
    rotation = context.rotation = start.rotation
    assert rotation is not None
    if context.interruption is not None:
        return context.uninterrupted(lambda: _as_result(start, context))
    rotated = in_orbitals(problem, with_spin_of(start, problem, target), rotation, context.group)
    return replace(lowest_states(*rotated, start, context), rotation=rotation)


def with_spin_of(start: Start, problem: Problem, target: Target) -> Target:
    """A start with a penalty that nobody asked for is a state that a search has made pure."""
    if target.spin is None and start.penalty is not None:
        target = spin.with_lowest_spin(problem, target)
    return target.with_penalty(start.penalty)


def _chosen(problem: Problem, target: Target, start: Start, context: Context) -> Start:
    """A start with the rotation to solve in."""
    if _is_settled(start, problem, context):
        return start
    if (refiner := make_refiner(problem, context)) is None:
        if start.rotation is not None or start.gap > 0:
            return _unmoved(start, problem)
        return Start(rotation=natural_orbitals(problem, target, context), penalty=start.penalty)
    if start.resumed is not None:  # a checkpoint in the given orbitals
        start = Start(start.resumed.vectors(problem.nelec), penalty=start.penalty)
    warm, course = None, Course.SEARCH_AGAIN
    if start.vectors and (review := reviewed(refiner, target, start, context.group)):
        warm, course = review
    if start.gap == math.inf and start.vectors:  # the user's state, whatever lies below it
        course = Course.STAY
    elif start.rotation is None:
        course = Course.SEARCH_AGAIN
    if course is Course.STAY:
        gap = start.gap if warm is None else max(start.gap, _gap(warm, problem))
        return replace(_unmoved(start, problem), gap=gap)
    search = Search(refiner, target)
    steps = search.continued(warm) if warm and course is Course.CONTINUE else search.afresh(warm)
    best = run_search(search, steps, context)
    if context.log is not None:
        context.log.info("MCDFCI optimised the orbitals, from the start '%s'", best.name)
    return _from_trial(best.with_least_penalty(target), problem, context)


def _is_settled(start: Start, problem: Problem, context: Context) -> bool:
    """Whether the start's orbitals are to be kept without a look at them."""
    if start.rotation is None:
        return False
    late_in_casscf = start.energies is not None and start.gap > 0  # a move would only disturb it
    ndet = context.group.total(len(start.vectors[0])) if start.vectors else 0
    fills_space = ndet >= FILLED * math.prod(space_shape(problem.norb, problem.nelec))
    return start.resumed is not None or late_in_casscf or fills_space


def _unmoved(start: Start, problem: Problem) -> Start:
    return replace(start, rotation=np.eye(problem.norb)) if start.rotation is None else start


def _from_trial(trial: Trial, problem: Problem, context: Context) -> Start:
    found, gap = as_solution(trial, context), _gap(trial, problem)
    return Start(resumed=found, gap=gap, rotation=trial.rotation, penalty=found.penalty)


def _gap(trial: Trial, problem: Problem) -> float:
    """Positive if no rivals are to be sought: see Start.

    Vectors of a few thousand determinants cannot rival the pure state of a cluster, since none of
    them has its spin. The race of the starts has chosen that state, and the penalty lifts the other
    spins by more than its own size.
    """
    if trial.target.spin is None or not spin.is_pure_cluster(trial, problem):
        return 0.0
    return trial.target.spin.penalty


def _as_result(start: Start, context: Context) -> Solution:
    assert start.resumed is not None
    solution = replace(start.resumed, stop=Stop.INTERRUPTED)
    ndet = context.group.total(sum(part.unfolded_size() for part in solution.parts))
    context.record(0, Snapshot(np.sort(solution.plain_energies), solution.errors, ndet))
    if context.save is not None:
        context.save(solution)
    return solution
