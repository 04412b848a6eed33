"""Turns `ci0`, and what the last call left, into the start of a solve."""

import math
from dataclasses import replace

import numpy as np

from .._files.checkpoint import Checkpoint, fingerprint_of, has_fingerprint, saved_solution
from .._model.problem import Problem
from .._runtime.advice import OptionError, either
from .._runtime.context import Context
from .._runtime.ranks import Group
from .._runtime.types import Reals
from .._vectors.solution import Start
from .densities import Densities, digest
from .request import Request
from .result import Result


def start_for(request: Request, context: Context) -> Start:
    if request.checkpoint is not None:
        return _resumed(request.checkpoint, request, context)
    if (earlier := request.continued()) is None:
        start = Start(request.guesses)
    else:
        energies = _known_energies(request, earlier, context.group)
        start = Start(request.guesses, None, request.inherited_gap(), earlier.slope, energies)
    return replace(start, gap=math.inf) if request.follow and start.gap > -math.inf else start


def _known_energies(request: Request, earlier: Result, group: Group) -> Reals | None:
    """The one vector's energy with the new integrals, if its density matrices are at hand."""
    problem, target, densities = request.problem, request.target, request.densities
    if len(request.given) > 1 or target.works_above(problem.nelec) or not problem.restricted:
        return None
    if densities is None or not Densities.worthwhile(request.given[0], problem.norb):
        return None
    if group.any(densities.key != digest(request.given[0], problem.norb, problem.nelec)):
        return None

    def spin_free_energy(problem: Problem) -> float:
        return problem.ecore + problem.electronic_energy(densities.dm1, densities.dm2)

    penalty = 0.0 if target.spin is None else earlier.energy - spin_free_energy(earlier.problem)
    return np.array([spin_free_energy(problem) + penalty])


def _resumed(checkpoint: Checkpoint, request: Request, context: Context) -> Start:
    problem, group, log = request.problem, context.group, context.log
    if (checkpoint.norb, checkpoint.nelec) != (problem.norb, problem.nelec):
        raise OptionError(
            f"the checkpoint is for {checkpoint.nelec} electrons in {checkpoint.norb} orbitals, "
            f"and this problem has {problem.nelec} in {problem.norb}: use its own checkpoint, or ",
            either("no ci0", "leave out --resume"),
        )
    solution = saved_solution(checkpoint)
    solution = replace(solution, parts=[part.spread_over(group) for part in solution.parts])
    if has_fingerprint(checkpoint, fingerprint_of(problem, request.target, group)):
        if log is not None:
            log.info("MCDFCI resumes from the checkpoint")
        return Start(resumed=solution)
    if log is not None:
        log.note("MCDFCI: the checkpoint has other integrals, and serves as a starting guess only")
    return Start(solution.vectors(problem.nelec))
