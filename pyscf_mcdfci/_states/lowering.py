"""Brings states of spin S from Ms = S, where they were solved for, to the Ms of the caller.

There they have many times as many determinants: a lone one with 2S open shells becomes
binomial(2S, S) at Ms = 0. And since a truncated vector holds traces of other spins, which lowering
reweights, its energy has to be measured again. Both are cut to the memory and the time that remain.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._model.problem import Problem
from .._model.symmetry import Sector, determinant_labels
from .._model.target import Target
from .._properties.spin import spin_square_matrix
from .._runtime.advice import option
from .._runtime.context import Context
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.stops import Stop
from .._runtime.types import Electrons, Reals
from .._sector.dense import DenseSector
from .._sector.dense_cost import dense_bytes, dense_seconds, descent_seconds
from .._sector.workspace import USUAL_LINKS, Workspace, make_workspace
from .._vectors.expansion import Expansion, side_by_side
from .._vectors.ladder import Image, ladder_image, orthonormalised
from .._vectors.solution import Solution

# About what one thread lowers, or measures in a small set. Large sets are measured more slowly, at
# the pace that the solve had.
_ROWS_PER_SECOND = 1e5
# What is done although the time is up, in seconds: after Ctrl-C, and after max_time.
_GRACE_AFTER_INTERRUPT, _GRACE = 0.7, 3.0
# Lowering alone may also overrun by this share of a long run, so that its vector is not cut short.
_OVERRUN = 0.05
# Of the free memory. The rest is for the blocks of H c, and for the caller's density matrices.
_ROW_SHARE = 0.55
_DENSE_MARGIN = 2  # for matching the dense solver's rows with the vectors'
# These take a few MB, and are made however little memory is left.
_LEAST_ROWS = 20000
# With less excess of S^2 than this, lowering moves no energy by more than rounding.
_PURE = 1e-11
# A vector whose S^2 is this close to S(S + 1) has that spin, and hence its spin-flip parity.
_SAME_SPIN = 0.25
# A vector that keeps less of its weight no longer stands for its state.
_LEAST_WEIGHT = 0.5


@dataclass(frozen=True)
class _Allowance:
    """In rows of all sectors and ranks."""

    sources: float
    measured: float


def lowered(problem: Problem, solution: Solution, context: Context) -> Solution:
    """The same columns at `problem.nelec`, orthonormal, and with their own energies.

    Where that cannot be had, the log warns, and the energies are the solution's: either the vectors
    are too long to be measured in time, or they are returned at their high Ms. An interrupt is kept
    in the context.
    """
    if context.interruption is None:
        try:
            return _lowered(problem, solution, context, _allowance(solution, context))
        except (KeyboardInterrupt, MemoryError) as error:
            if isinstance(error, MemoryError) and context.group.size > 1:
                raise  # it can leave ranks in different states
            context.interruption = error.with_traceback(None)
    rows = _GRACE_AFTER_INTERRUPT * _ROWS_PER_SECOND
    hurried = _Allowance(rows, rows)
    try:
        return context.uninterrupted(lambda: _lowered(problem, solution, context, hurried))
    except MemoryError:
        if context.group.size > 1:
            raise
        return _unlowered(solution, context)


def _allowance(solution: Solution, context: Context) -> _Allowance:
    group, size = context.group, sum(part.total_size() for part in solution.parts)
    spent, left = group.least(context.seconds), max(group.least(context.seconds_left), 0.0)
    pace = min(size / spent, _ROWS_PER_SECOND)
    return _Allowance(
        (_GRACE + left + _OVERRUN * spent) * _ROWS_PER_SECOND,
        _GRACE * _ROWS_PER_SECOND + left * pace,
    )


def _lowered(problem: Problem, solution: Solution, context: Context, time: _Allowance) -> Solution:
    sizes = np.array([part.total_size() for part in solution.parts])
    shares = sizes / sizes.sum()
    # An energy is not worth having from fewer rows than the solve had.
    work = _workspace(problem, solution, context) if sizes.sum() <= time.measured else None
    fitting = _fitting_rows(problem, solution, context)
    parts, limit = [], None
    energies: list[float] = []
    weights: list[float] = []
    known = np.split(solution.plain_energies, np.cumsum([part.columns for part in solution.parts]))
    for part, share, own_energies in zip(solution.parts, shares, known, strict=False):
        source = part.leading(math.ceil(min(share * time.sources, 2**62)))
        excess = _excess_spin(source, context.settings.threads)
        most = fitting if work is None else min(fitting, time.measured)
        image = _image(source, problem.nelec, excess, max(share * most, _LEAST_ROWS))
        weights.extend(image.kept * np.diag(source.gram()))
        if min(weights) < _LEAST_WEIGHT:
            return _unlowered(solution, context)
        if image.cut or source is not part:
            limit = Stop.MAX_MEMORY if image.cut and most == fitting else Stop.MAX_TIME
        exact = excess < _PURE and not image.cut
        parts.append(orthonormalised(image.vectors))
        del image
        energies.extend(own_energies if exact or work is None else _energies(parts[-1], work))
    measured = np.array(energies)
    errors = solution.errors + np.maximum(measured - solution.plain_energies, 0)
    stop = solution.stop
    if limit and stop is Stop.CONVERGED and errors.max() > context.settings.tolerance:
        stop = limit if context.interruption is None else Stop.INTERRUPTED
    low = replace(solution, parts=parts, energies=measured, lifts=0.0, errors=errors, stop=stop)
    if limit or work is None:
        _warn_of_cut(solution, context, 1 - min(weights), measured=work is not None)
    return low


def _workspace(problem: Problem, solution: Solution, context: Context) -> Workspace | None:
    """None if there is no room for one."""
    rotation, group = solution.rotation, context.group
    if rotation is not None:
        given = problem
        problem = group.from_leader(lambda: given.rotated(rotation))
    try:
        return make_workspace(problem, Target(), context.settings.automatic())
    except MemoryError:
        if group.size > 1:
            raise
        return None


def _fitting_rows(problem: Problem, solution: Solution, context: Context) -> float:
    """So many that they can be measured, and later be unfolded and have their density matrices."""
    roots, group = len(solution.energies), context.group
    costs = _core.memory_costs(norb=problem.norb, electrons=max(problem.nelec), roots=roots)
    row = costs.stored_determinant + 8 * roots
    records = (2 if problem.paired else 1) * roots * (costs.stored_determinant + 8)
    later = records + row + costs.member_index
    room = group.least(context.settings.max_memory * MEGABYTE - resident_bytes())
    return group.size * _ROW_SHARE * room / max(2 * row + costs.member, later)


def _excess_spin(vectors: Expansion, threads: int) -> float:
    """The largest S^2 - Ms(Ms + 1) of the columns."""
    projection = abs(vectors.nelec[0] - vectors.nelec[1]) / 2
    squares = np.diag(spin_square_matrix(vectors, threads)) / np.diag(vectors.gram())
    return float(squares.max()) - projection * (projection + 1)


def _image(source: Expansion, nelec: Electrons, excess: float, most_rows: float) -> Image:
    """At Ms = 0 spin S has the parity (-1)^S, and projecting on it removes the traces of S + 1."""
    spin = abs(source.nelec[0] - source.nelec[1]) // 2
    parity = (-1) ** spin if nelec[0] == nelec[1] and excess < _SAME_SPIN else 0
    return ladder_image(source, nelec, parity=parity, most_rows=most_rows)


def _energies(vectors: Expansion, work: Workspace) -> Reals:
    """<c|H|c> of each column, from the Ritz pairs (E_s, r_s) as the sum of <c|r_s>^2 E_s."""
    columns, overlaps = vectors.columns, np.ones((1, 1))
    if (sector := _dense_sector(vectors, work)) is not None:
        solver = DenseSector(work, sector, columns, vectors)
        levels = solver.energies
        if columns > 1:
            overlaps = side_by_side(vectors, solver.vectors()).gram()[:columns, columns:]
    else:
        engine = work.engine(vectors)
        levels = np.array(engine.status().energies)
        if columns > 1:
            ritz = engine.store(most=vectors.size, with_products=False)[1]
            overlaps = vectors.group.sum(np.einsum("nc,ns->cs", vectors.values, ritz))
    return np.asarray(levels[0] + overlaps**2 @ (levels - levels[0]) + work.constant)


def _dense_sector(vectors: Expansion, work: Workspace) -> Sector | None:
    """Their sector, if the dense solver applies H to them faster, and has room to."""
    group, size, columns = vectors.group, vectors.total_size(), vectors.columns
    labels = np.unique(
        group.gather(np.unique(determinant_labels(vectors.determinants, work.labels)))
    )
    # It would solve a small sector, instead of measuring.
    if len(labels) > 1 or _core.dense.is_whole(size=size, roots=columns):
        return None
    sector = Sector(int(labels[0]), vectors.parity)
    if dense_seconds(work, sector, columns, steps=1) > descent_seconds(USUAL_LINKS * size, size):
        return None
    needed = _DENSE_MARGIN * dense_bytes(work, sector, columns)
    return sector if group.all(resident_bytes() + needed < work.budget.limit) else None


def _warn_of_cut(solution: Solution, context: Context, lost: float, measured: bool) -> None:
    if context.log is not None:
        context.log.warn(
            "MCDFCI solved for this spin with %s electrons, at E = %s. Lowering it was cut short "
            "by %s, %s or an interrupt: ci lacks %.1e of the weight, and the energy returned is "
            "%s. Raise the limit, or ask for those electrons, which need no lowering.",
            solution.parts[0].nelec,
            " ".join(f"{energy:.10f}" for energy in np.sort(solution.plain_energies)),
            option("max_memory"),
            option("max_time"),
            max(lost, 0.0),
            "that of ci" if measured else "that of the whole state, not of ci",
        )


def _unlowered(solution: Solution, context: Context) -> Solution:
    if context.log is not None:
        context.log.warn(
            "MCDFCI returns ci for %s electrons, which has the same spin and energy: most of the "
            "state at the Ms asked for does not fit. Pass that nelec to the methods that read ci.",
            solution.parts[0].nelec,
        )
    return solution
