"""Answers one request: solves it, and brings the solution into the form that the caller gets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._model.problem import Problem, space_shape
from .._runtime.context import Context
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.types import Reals
from .._sector.workspace import rayleigh_quotient
from .._solve import solve
from .._vectors.shares import as_share, gathered
from .._vectors.solution import Solution, Start
from .._vectors.sparse import is_sparse, of_one_length, to_dense, with_rotation
from .request import Request
from .result import Result
from .warmstart import start_for

# A dense form this small is made without a look at the memory; a larger one needs room for the
# addresses too.
_UNNOTICED_BYTES = 1e6
_CONVERSION_OVERHEAD = 1.2


def answer(request: Request, context: Context) -> Result:
    """An interrupt that leaves a result is kept in the context."""
    start = start_for(request, context)
    solution = solve(request.problem, request.target, start, context)
    return context.uninterrupted(lambda: _result(request, start, solution, context))


def _result(request: Request, start: Start, solution: Solution, context: Context) -> Result:
    problem, order = request.problem, solution.order
    target = request.target.with_penalty(solution.penalty)
    energies, errors = solution.plain_energies[order], solution.errors[order]
    lifts = solution.energies[order] - energies
    if solution.unchanged and request.earlier is not None:
        lifts, inner = np.zeros(1) + request.earlier.lifts, request.earlier.inner
        energies, roots, vectors = solution.energies - lifts, [0], request.given
        if inner is not None:
            inner = replace(inner, energies=solution.energies)
    else:
        vectors = solution.vectors(problem.nelec)
        if lowered := target.works_above(problem.nelec):
            measured = _measured(problem, vectors, solution.rotation, context)
            energies, errors = measured, errors + np.maximum(measured - energies, 0)
            vectors = of_one_length(vectors, problem.norb, problem.nelec)
        roots = np.argsort(energies, kind="stable").tolist()
        vectors = [vectors[root] for root in roots]
        vectors = _in_requested_form(request, vectors, solution.rotation, context)
        hidden = solution.rotation is not None and not is_sparse(vectors[0])
        inner = solution if lowered or hidden else None
    return Result(
        problem,
        target,
        context.settings.conv_tol,
        energies[roots],
        errors[roots],
        tuple(vectors),
        solution.stop,
        context.history,
        inner,
        roots,
        lifts[roots],
        solution.remarks,
        gap=min(request.inherited_gap(), solution.gap) if request.follow else solution.gap,
        slope=float(solution.slopes.max()),
        anchor=start.anchor if solution.anchored else None,
    )


def _measured(
    problem: Problem, vectors: list[Any], rotation: Reals | None, context: Context
) -> Reals:
    """Lowering reweights a truncated vector's spin contamination, which moves its energy."""
    common = context.group.from_leader(
        lambda: problem if rotation is None else problem.rotated(rotation)
    )
    return np.array([rayleigh_quotient(common, context.settings, vector) for vector in vectors])


def _in_requested_form(
    request: Request, vectors: list[Any], rotation: Reals | None, context: Context
) -> list[Any]:
    problem, group = request.problem, context.group
    if not (request.dense and _has_room_for_dense(problem, len(vectors), context)):
        return [with_rotation(as_share(vector, group), rotation) for vector in vectors]
    space = problem.norb, problem.nelec
    return [to_dense(gathered(vector, *space, group), *space, rotation) for vector in vectors]


def _has_room_for_dense(problem: Problem, roots: int, context: Context) -> bool:
    needed = 8.0 * roots * math.prod(space_shape(problem.norb, problem.nelec))
    limit = context.settings.max_memory * MEGABYTE
    if context.group.all(
        needed <= _UNNOTICED_BYTES or resident_bytes() + _CONVERSION_OVERHEAD * needed <= limit
    ):
        return True
    if context.log is not None:
        context.log.warn(
            "MCDFCI returns the sparse form of ci: the dense one needs %.0f MB, which "
            "max_memory does not leave.",
            needed / MEGABYTE,
        )
    return False
