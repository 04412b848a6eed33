"""Answers one request: solves it, and brings the solution into the form that the caller gets."""

import math
from typing import Any

import numpy as np

from .._model.problem import Problem, space_shape
from .._runtime.context import Context
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.types import Reals
from .._sector.workspace import rayleigh_quotient
from .._solve import solve
from .._vectors.shares import as_share, gathered
from .._vectors.solution import Solution
from .._vectors.sparse import of_one_length, to_dense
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
    return context.uninterrupted(lambda: _result(request, solution, context))


def _result(request: Request, solution: Solution, context: Context) -> Result:
    problem, target, order = request.problem, request.target, solution.order
    energies, errors = solution.energies[order], solution.errors[order]
    vectors = request.given if solution.unchanged else solution.vectors(problem.nelec)
    if lowered := target.works_above(problem.nelec):
        energies, errors, vectors = _measure_lowered(problem, vectors, energies, errors, context)
    if not solution.unchanged:
        vectors = _in_requested_form(request, vectors, context)
    return Result(
        problem,
        target,
        context.settings.conv_tol,
        energies,
        errors,
        tuple(vectors),
        solution.stop,
        context.history,
        high_spin=solution if lowered else None,
        gap=min(request.inherited_gap(), solution.gap) if request.follow else solution.gap,
        slope=float(solution.slopes.max()),
    )


def _measure_lowered(
    problem: Problem, vectors: list[Any], energies: Reals, errors: Reals, context: Context
) -> tuple[Reals, Reals, list[Any]]:
    """Lowering reweights a truncated vector's spin contamination, which moves its energy."""
    measured = np.array([rayleigh_quotient(problem, context.settings, v) for v in vectors])
    order = np.argsort(measured, kind="stable")
    errors = errors + np.maximum(measured - energies, 0)
    vectors = of_one_length([vectors[root] for root in order], problem.norb, problem.nelec)
    return measured[order], errors[order], vectors


def _in_requested_form(request: Request, vectors: list[Any], context: Context) -> list[Any]:
    problem, group = request.problem, context.group
    if not (request.dense and _has_room_for_dense(problem, len(vectors), context)):
        return [as_share(vector, group) for vector in vectors]
    space = problem.norb, problem.nelec
    return [to_dense(gathered(vector, *space, group), *space) for vector in vectors]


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
