"""Solves a tiny space with one call of the dense core for each sector.

Embedding methods solve such spaces thousands of times, and a race would take longer than the
solves. It is left to decide only what needs deciding: degenerate roots, other spins, axial momenta.
"""

import itertools
import math

import numpy as np

from .. import _core
from .._model.problem import Problem, space_shape
from .._model.symmetry import sector_sizes
from .._model.target import Target
from .._runtime.context import Context, Snapshot
from .._runtime.memory import require_memory
from .._runtime.ranks import ALONE
from .._runtime.settings import Settings
from .._sector.dense import operators_of
from .._sector.workspace import labels_for
from .._vectors.expansion import Expansion, merge
from .._vectors.solution import Solution, Start

_TINY_SPACE = 300
# Roots closer than this are left to the race, which keeps the caller's and makes their spins pure.
_DEGENERATE = 1e-6
_PURE = 1e-9  # in S^2


def is_tiny(problem: Problem) -> bool:
    return math.prod(space_shape(problem.norb, problem.nelec)) <= _TINY_SPACE


def outright(problem: Problem, target: Target, start: Start, context: Context) -> Solution | None:
    """None if the problem needs a race."""
    settings, spin, nroots = context.settings, target.spin, target.nroots
    if not _is_plain(problem, target, start, settings):
        return None
    require_memory(settings.max_memory, 0, "to start")
    labels = labels_for(problem, target, settings)
    operators = operators_of(problem, labels, 0.0 if spin is None else spin.penalty, ALONE)
    solvers: list[tuple[_core.dense.Solver, int]] = []
    levels: list[tuple[float, int, int]] = []  # energy, place in `solvers`, root
    for sector, size in sector_sizes(labels, problem.nelec, problem.paired).items():
        if target.admits(sector):
            solver = _core.dense.Solver(
                operators,
                label=sector.label,
                parity=sector.parity,
                roots=min(nroots + 1, size),
                determinants=None,
                values=None,
                trusted=0,
                threads=1,
                group=ALONE,
            )
            levels += [
                (energy, len(solvers), root) for root, energy in enumerate(solver.status()[0])
            ]
            solvers.append((solver, sector.parity))
    levels.sort()
    gaps = [high[0] - low[0] for low, high in itertools.pairwise(levels[: nroots + 1])]
    if len(levels) < nroots or min(gaps, default=math.inf) < _DEGENERATE:
        return None
    parts, energies, ndet = [], [], 0
    for place in sorted({level[1] for level in levels[:nroots]}):
        solver, parity = solvers[place]
        own = [level[0] for level in levels[:nroots] if level[1] == place]
        if spin is not None and _holds_other_spin(solver, len(own), problem, spin.square):
            return None
        size, determinants = solver.sizes()
        rows, values, _ = solver.store(most=size, with_products=False)
        part = Expansion(problem.norb, problem.nelec, parity, rows, values[:, : len(own)].copy())
        parts.append(_signed(part, start))
        energies += own
        ndet += determinants
    totals = np.array(energies) + (problem.ecore + (0 if spin is None else spin.offset))
    errors = np.spacing(np.abs(energies) + 1)
    context.record(0, Snapshot(np.sort(totals), errors, ndet))
    context.close_progress()
    penalty = None if spin is None else spin.penalty
    return Solution(parts, totals, errors, np.ones(nroots), penalty=penalty)


def _is_plain(problem: Problem, target: Target, start: Start, settings: Settings) -> bool:
    return (
        is_tiny(problem)
        and problem.norb <= _core.dense.MOST_ORBITALS
        and settings.group.size == 1
        and not (settings.prescribed or target.works_above(problem.nelec))
        and target.axial is None
        and start.resumed is None
        and start.gap != math.inf  # which asks to follow the vectors, whatever lies below them
    )


def _holds_other_spin(
    solver: _core.dense.Solver, roots: int, problem: Problem, square: float
) -> bool:
    exchange = solver.spin_exchange()
    projection = (problem.nelec[0] - problem.nelec[1]) / 2
    diagonal = exchange[:: math.isqrt(len(exchange)) + 1][:roots]
    return max(diagonal) + projection * (projection + 1) > square + _PURE


def _signed(part: Expansion, start: Start) -> Expansion:
    """Each column has the sign of the caller's vector, or else a positive largest coefficient."""
    signs = np.where(part.values.max(axis=0) < -part.values.min(axis=0) - _PURE, -1.0, 1.0)
    if start.vectors:
        columns = [part.unfolded(column) for column in range(part.columns)]
        gram = merge([*columns, *start.vectors], part.norb, part.nelec, ALONE).gram()
        for column, overlaps in enumerate(gram[: part.columns, part.columns :].tolist()):
            if abs(largest := max(overlaps, key=abs)) > _DEGENERATE:
                signs[column] = math.copysign(1, largest)
    part.values[:] *= signs
    return part
