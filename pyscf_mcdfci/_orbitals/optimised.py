"""Solves in orbitals of the solver's own choice."""

import math
from dataclasses import replace

import numpy as np

from .._model.problem import Problem
from .._model.target import Target, in_orbitals
from .._runtime.advice import OptionError, option
from .._runtime.context import Context, Snapshot
from .._runtime.stops import Stop
from .._states.driver import lowest_states
from .._vectors.solution import Solution, Start
from . import spin
from .natural import natural_orbitals
from .running import as_solution, make_refiner, run_search
from .search import Search
from .trial import Trial
from .warm import reviewed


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
    chosen = _chosen(problem, _with_spin_of(start, problem, target), start, context)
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
    rotated = in_orbitals(problem, _with_spin_of(start, problem, target), rotation, context.group)
    return replace(lowest_states(*rotated, start, context), rotation=rotation)


def with_spin_of(start: Start, problem: Problem, target: Target) -> Target:
    """A start with a penalty that nobody asked for is a state that a search has made pure."""
    if target.spin is None and start.penalty is not None:
        target = spin.with_lowest_spin(problem, target)
    return target.with_penalty(start.penalty)


def _chosen(problem: Problem, target: Target, start: Start, context: Context) -> Start:
    """A start with the rotation to solve in."""
    if start.rotation is not None and start.resumed is not None:
        return start
    if start.rotation is not None and start.energies is not None and start.gap > 0:
        return start  # late in a CASSCF, which any move would only disturb
    if (refiner := make_refiner(problem, context)) is None:
        if start.rotation is not None:
            return start
        return Start(rotation=natural_orbitals(problem, target, context), penalty=start.penalty)
    verdict = None
    if start.rotation is not None and start.vectors:
        verdict = reviewed(refiner, target, start, context.group)
    if verdict is not None and verdict.stays:
        return replace(start, gap=max(start.gap, _gap(verdict.trial, problem)))
    if verdict is not None and start.gap == math.inf:  # the user's state, whatever lies below it
        return replace(_from_trial(verdict.trial, problem, context), gap=start.gap)
    warm = None if verdict is None else verdict.trial
    best = run_search(Search(refiner, target), refiner.context.timed_out, context, warm)
    if context.log is not None:
        context.log.info("MCDFCI optimised the orbitals, from the start '%s'", best.name)
    return _from_trial(best.with_least_penalty(target), problem, context)


def _from_trial(trial: Trial, problem: Problem, context: Context) -> Start:
    found, gap = as_solution(trial, context), _gap(trial, problem)
    return Start(resumed=found, gap=gap, rotation=trial.rotation, penalty=found.penalty)


def _gap(trial: Trial, problem: Problem) -> float:
    """Positive if no rivals are to be sought: see Start.

    Vectors of a few thousand determinants cannot rival the pure state of a cluster, since none of
    them has its spin. The race of the starts has chosen that state.
    """
    return math.ulp(0.0) if spin.is_pure_cluster(trial, problem) else 0.0


def _as_result(start: Start, context: Context) -> Solution:
    assert start.resumed is not None
    solution = replace(start.resumed, stop=Stop.INTERRUPTED)
    ndet = context.group.total(sum(part.unfolded_size() for part in solution.parts))
    context.record(0, Snapshot(np.sort(solution.plain_energies), solution.errors, ndet))
    if context.save is not None:
        context.save(solution)
    return solution
