"""Converges the coefficients of given determinants, and admits no other.

The energy is then an eigenvalue of one fixed matrix, and so a smooth function of the integrals.
"""

import math
from dataclasses import replace

import numpy as np

from .. import _core
from .._model.problem import Problem, space_shape
from .._model.symmetry import determinant_labels, sector_sizes
from .._model.target import Target
from .._properties.spin import spin_square_matrix
from .._runtime.advice import OptionError, option
from .._runtime.context import Context, Snapshot
from .._runtime.stops import Stop
from .._runtime.types import Reals
from .._sector.assessor import HEAVY_LINKS, sampled_gains
from .._sector.rules import round_size
from .._sector.selection import Selector
from .._sector.workspace import USUAL_LINKS, Workspace, make_workspace
from .._vectors.expansion import Expansion, fold, merge
from .._vectors.ladder import with_projection
from .._vectors.solution import Solution, Start
from .driver import lowest_states, saved
from .starts import split_by_sector

# The sum of the members' gains at which the coefficients count as converged, as a share of the
# energy scale. Second differences of the energy over a step of 1e-4 are then still right.
_GAINS_LEFT = 1e-14
# Of its gain, what a joint step may leave.
_STEP_TOLERANCE = 1e-8
# A round that gains less than this many units of the last place has met rounding.
_ROUNDING = 2
_STEPS_PER_CALL = 8
# An estimate this many times conv_tol is worth a note: the determinants no longer suit.
_OUTGROWN = 2


def in_fixed_space(problem: Problem, target: Target, start: Start, context: Context) -> Solution:
    """An interrupt that leaves a result ends the solve, and is kept in the context."""
    target = target.with_penalty(start.penalty)
    work = make_workspace(problem, target, context.settings.automatic())
    vectors = _vectors(start, problem, target, work)
    if _fills_sectors(vectors, work):
        context.restart(conv_tol=_GAINS_LEFT, scheme="tuned", block_size=None, tau=None)
        columns = [vectors.unfolded(column) for column in range(vectors.columns)]
        return lowest_states(work.problem, target, Start(columns, gap=math.inf), context)
    if (
        len(
            np.unique(
                context.group.gather(
                    np.unique(determinant_labels(vectors.determinants, work.labels))
                )
            )
        )
        > 1
    ):
        labels = np.zeros(problem.norb, dtype=np.int64)
        work = make_workspace(problem, target, work.settings, labels=labels)
    engine = work.engine(vectors)
    try:
        stop = _converge(engine, work, start.slope, context)
    except KeyboardInterrupt as error:
        stop, context.interruption = Stop.INTERRUPTED, error
    return context.uninterrupted(lambda: _solution(engine, vectors, work, start, stop, context))


def _vectors(start: Start, problem: Problem, target: Target, work: Workspace) -> Expansion:
    norb, nelec, group = problem.norb, work.problem.nelec, work.settings.group
    if start.resumed is not None:
        vectors = start.resumed.vectors(nelec)
    else:
        vectors = [with_projection(v, norb, problem.nelec, nelec, group) for v in start.vectors]
    if len(vectors) < target.nroots:
        raise OptionError(
            option("fixed_space", True),
            f" needs a vector for each of the {target.nroots} roots, and ci0 has {len(vectors)}: "
            "solve for that many first",
        )
    folded = (fold if problem.restricted else merge)(vectors[: target.nroots], norb, nelec, group)
    if np.linalg.eigvalsh(gram := folded.gram())[0] <= 1e-8 * gram.max():
        raise OptionError(
            option("fixed_space", True),
            " needs independent vectors of the wanted spin in ci0, and these are zero or parallel",
        )
    return folded.rows(np.any(folded.values != 0, axis=1))


def _fills_sectors(vectors: Expansion, work: Workspace) -> bool:
    """Whether no determinant is missing, so that the dense solver can do the work."""
    problem, columns = work.problem, range(vectors.columns)
    if vectors.total_size() * 2**8 < math.prod(space_shape(problem.norb, problem.nelec)):
        return False
    parts = split_by_sector([vectors.unfolded(column) for column in columns], work, 0)
    sizes = sector_sizes(work.labels, problem.nelec, problem.paired)
    return sum(part.columns for part in parts.values()) == vectors.columns and all(
        part.total_size() == sizes[sector] for sector, part in parts.items()
    )


def _converge(engine: _core.Engine, work: Workspace, slope: float, context: Context) -> Stop:
    """Joint steps over the heaviest members remove slow modes, and rounds of blocks the rest."""
    engine.compress(math.inf)
    size, roots = engine.status().size, len(engine.status().energies)
    selector = Selector(engine, work.rules, roots)
    selector.may_grow = False
    largest = work.budget.largest_block(HEAVY_LINKS * USUAL_LINKS)
    enough, before = _GAINS_LEFT * work.hamiltonian.energy_scale, np.inf
    while True:
        selector.sweep()
        status = engine.status()
        energies = np.array(status.energies)
        errors = slope * selector.inner_gains
        context.record(
            status.steps, Snapshot(energies + work.constant, errors, status.determinants)
        )
        stalled = before - energies.sum() < _ROUNDING * np.spacing(np.abs(energies).sum())
        if selector.inner_gains.max() <= enough or stalled:
            return Stop.CONVERGED
        if stop := context.stop(status.steps):
            return stop
        before = energies.sum()
        engine.set_deadline(context.seconds_left)
        try:
            engine.relax(count=min(size, largest), heaviest=True, tolerance=_STEP_TOLERANCE)
            if size > largest:
                _sweep_members(engine, selector, work.rules.block_size(size, largest), context)
        except TimeoutError:
            if not context.timed_out():
                raise  # from a signal handler of the user's
            return Stop.MAX_TIME


def _sweep_members(engine: _core.Engine, selector: Selector, block: int, context: Context) -> None:
    size = engine.status().size
    for _ in range(-(-size // round_size(size))):
        selector.sweep(round_size(size))
        while (status := engine.status()).queued and (left := context.steps_left(status.steps)) > 0:
            steps = min(left, _STEPS_PER_CALL)
            engine.advance(block_size=block, steps=steps, tolerance=1e-3, step_tolerance=0)


def _solution(
    engine: _core.Engine,
    given: Expansion,
    work: Workspace,
    start: Start,
    stop: Stop,
    context: Context,
) -> Solution:
    status = engine.status()
    determinants, values, _ = engine.store(most=status.size, with_products=False)
    vectors = replace(given, determinants=determinants, values=values)
    energies = np.array(status.energies)
    errors: Reals = np.maximum(
        start.slope * sampled_gains(work, vectors, energies), np.spacing(np.abs(energies) + 1)
    )
    context.record(status.steps, Snapshot(energies + work.constant, errors, status.determinants))
    context.close_progress()
    if errors.max() > _OUTGROWN * work.settings.tolerance:
        context.note(
            "the fixed determinants leave an estimated error of %.1e, which is above conv_tol.",
            errors.max(),
        )
    slopes = np.full(len(errors), start.slope)
    solution = Solution([vectors], energies + work.constant, errors, slopes, stop)
    if work.spin is not None:
        lifts = work.spin.lifts(spin_square_matrix(vectors, work.settings.threads))
        solution = replace(solution, penalty=work.spin.penalty, lifts=lifts)
    return saved(solution, context)
