"""Turns `ci0`, and what the last call left, into the start of a solve."""

import math
from dataclasses import replace

import numpy as np

from .._files.checkpoint import Checkpoint, fingerprint_of, has_fingerprint, saved_solution
from .._runtime.advice import OptionError, either
from .._runtime.context import Context
from .._runtime.ranks import Group
from .._runtime.stops import Stop
from .._runtime.types import Reals
from .._states.outright import is_tiny
from .._vectors.solution import Anchor, Start
from .densities import Densities, digest
from .request import Request
from .result import Result


def start_for(request: Request, context: Context) -> Start:
    if request.checkpoint is not None:
        return _resumed(request.checkpoint, request, context)
    start = Start(request.guesses, rotation=request.rotation)
    # A tiny problem is solved exactly in less time than it takes to tell how much it has changed.
    tiny = is_tiny(request.problem) and not request.follow
    if (earlier := request.continued()) is not None and not tiny:
        start = _continued(start, request, earlier, context)
    return replace(start, gap=math.inf) if request.follow and start.gap > -math.inf else start


def _continued(start: Start, request: Request, earlier: Result, context: Context) -> Start:
    gap = request.inherited_gap()
    # States that a looser tolerance could not tell apart may be told apart now.
    if context.settings.conv_tol < earlier.conv_tol and earlier.slack is None:
        gap = min(gap, 0.0)
    start = replace(start, gap=gap, slope=earlier.slope, penalty=earlier.penalty)
    if context.settings.fixed_space and earlier.inner is not None:
        parts = [part.spread_over(context.group) for part in earlier.inner.parts]
        return replace(start, resumed=replace(earlier.inner, parts=parts))
    if request.in_casscf:
        energies = _known_energies(request, earlier, context.group)
        return replace(start, energies=energies, in_casscf=True)
    if earlier.stop is not Stop.CONVERGED or context.settings.conv_tol < earlier.conv_tol:
        return start
    return replace(start, anchor=earlier.anchor or _anchor(request, earlier, context.group))


def _anchor(request: Request, earlier: Result, group: Group) -> Anchor:
    problem = earlier.problem.with_electrons(earlier.engine_electrons)
    lowered = problem.nelec != earlier.problem.nelec
    return Anchor(problem, earlier.engine_vectors(group) if lowered else request.guesses)


def _known_energies(request: Request, earlier: Result, group: Group) -> Reals | None:
    """The one vector's energy with the new integrals, from the densities that CASSCF has used."""
    problem, target, densities = request.problem, request.target, request.densities
    if len(request.given) > 1 or target.works_above(problem.nelec) or not problem.restricted:
        return None
    if densities is None or not Densities.worthwhile(request.given[0], problem.norb):
        return None
    if group.any(densities.key != digest(request.given[0], problem.norb, problem.nelec)):
        return None
    plain = problem.ecore + problem.electronic_energy(densities.dm1, densities.dm2)
    return np.asarray(np.array([plain]) + earlier.lifts)


def _resumed(checkpoint: Checkpoint, request: Request, context: Context) -> Start:
    problem, group, log = request.problem, context.group, context.log
    if (checkpoint.norb, checkpoint.nelec) != (problem.norb, problem.nelec):
        raise OptionError(
            f"the checkpoint is for {checkpoint.nelec} electrons in {checkpoint.norb} orbitals, "
            f"and this problem has {problem.nelec} in {problem.norb}: use its own checkpoint, or ",
            either("no ci0", "leave out --resume"),
        )
    solution = saved_solution(checkpoint)
    solution = replace(
        solution,
        parts=[part.spread_over(group) for part in solution.parts],
        rivals=[part.spread_over(group) for part in solution.rivals],
    )
    if has_fingerprint(checkpoint, fingerprint_of(problem, request.target, group)):
        if log is not None:
            log.info("MCDFCI resumes from the checkpoint")
        settled = solution.errors.max() <= context.settings.tolerance
        start = Start(resumed=solution, gap=solution.gap if settled else 0.0)
        slope = float(solution.slopes.max())
        return replace(start, slope=slope, rotation=solution.rotation, penalty=solution.penalty)
    if log is not None:
        log.note("MCDFCI: the checkpoint has other integrals, and serves as a starting guess only")
    return Start(solution.vectors(problem.nelec), rotation=solution.rotation)
