"""Answers one request: solves it, and brings the solution into the form that the caller gets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._model.problem import Problem, space_shape
from .._runtime.context import Context
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.settings import Orbitals
from .._solve import solve
from .._states.lowering import lowered
from .._states.outright import is_tiny
from .._vectors.dense import array_of
from .._vectors.shares import as_share
from .._vectors.solution import Solution, Start
from .._vectors.sparse import as_fcivector, is_sparse, with_rotation
from .request import Request
from .result import Result
from .warmstart import start_for

# A dense form this small is made without a look at the memory; a larger one needs some room beside
# it.
_UNNOTICED_BYTES = 1e6
_CONVERSION_OVERHEAD = 1.2
_UNSEEN = {Orbitals.GIVEN: Orbitals.FASTER, Orbitals.OPTIMISED: Orbitals.OPTIMISED_IF_SPARSE}


def answer(request: Request, context: Context) -> Result:
    """An interrupt that leaves a result is kept in the context."""
    start = start_for(request, context)
    unseen = request.dense and not is_tiny(request.problem)
    if unseen and isinstance(orbitals := context.settings.orbitals, Orbitals):
        context.settings = replace(context.settings, orbitals=_UNSEEN.get(orbitals, orbitals))
    solution = solve(request.problem, request.target, start, context)
    shown = solution  # at the caller's Ms
    if request.target.works_above(request.problem.nelec):
        shown = lowered(request.problem, solution, context)
    return context.uninterrupted(lambda: _result(request, start, solution, shown, context))


def _result(
    request: Request, start: Start, solution: Solution, shown: Solution, context: Context
) -> Result:
    problem, order = request.problem, solution.order
    target = request.target.with_penalty(solution.penalty)
    energies, errors = shown.plain_energies[order], shown.errors[order]
    lifts = (solution.energies - solution.plain_energies)[order]
    if solution.unchanged and request.earlier is not None:
        lifts, inner = np.zeros(1) + request.earlier.lifts, request.earlier.inner
        energies, roots, vectors = solution.energies - lifts, [0], request.given
        if inner is not None:
            inner = replace(inner, energies=solution.energies)
    else:
        roots = np.argsort(energies, kind="stable").tolist()
        vectors = _in_requested_form(request, shown, [order[root] for root in roots], context)
        hidden = solution.rotation is not None and not is_sparse(vectors[0])
        inner = solution if hidden or target.works_above(problem.nelec) else None
    return Result(
        problem,
        target,
        context.settings.conv_tol,
        energies[roots],
        errors[roots],
        tuple(vectors),
        shown.stop,
        context.history,
        inner,
        roots,
        lifts[roots],
        penalty=solution.penalty,
        trends=[solution.trends[order[root]] for root in roots] if solution.trends else (),
        gap=min(request.inherited_gap(), solution.gap) if request.follow else solution.gap,
        slope=float(solution.slopes.max()),
        anchor=start.anchor if solution.anchored else None,
        unlowered=shown.parts[0].nelec != problem.nelec,
    )


def _in_requested_form(
    request: Request, shown: Solution, columns: list[int], context: Context
) -> list[Any]:
    problem, group, rotation = request.problem, context.group, shown.rotation
    space = problem.norb, shown.parts[0].nelec  # the high Ms, if nothing else fitted
    dense = request.dense and space[1] == problem.nelec
    if not (dense and _has_room_for_dense(problem, len(columns), context)):
        vectors = dict(
            zip(shown.order, shown.vectors(space[1], context.settings.threads), strict=True)
        )
        return [with_rotation(as_share(vectors[column], group), rotation) for column in columns]
    arrays = [
        array_of(part.determinants, part.values, *space, part.parity, column)
        for part in (part.gathered() for part in shown.parts)
        for column in range(part.columns)
    ]
    for column, array in enumerate(arrays):
        arrays[column] = as_fcivector(array, *space, rotation, context.settings.threads)
    return [arrays[column] for column in columns]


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
