"""Takes up a change of the integrals that is too small for a solve to notice.

A vector c0 that is good to conv_tol for H0 is still as good for H0 + dH. A plain solve would leave
it as it is, or improve it by more than dH changes it, and either way finite differences would be
nonsense. So the change is amplified until it stands out, and c0 gets that response, scaled back:

    c = c0 + (c(H0 + K dH) - c(H0 - K dH)) / 2K

The error of c0 is then the same in all such solves, and cancels in their differences.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._model.problem import Problem, space_shape
from .._model.scale import energy_scale
from .._model.target import Target
from .._properties.spin import spin_square_matrix
from .._runtime.context import Context, Snapshot
from .._runtime.progress import Record
from .._runtime.stops import Stop
from .._runtime.types import Reals
from .._sector.dense import DenseSector
from .._sector.workspace import make_workspace
from .._vectors.expansion import Expansion, merge
from .._vectors.solution import Anchor, Solution, Start
from .._vectors.sparse import SparseVector
from .driver import KEPT_SLACK, lowest_states, saved
from .regime import Regime
from .sectors import admitted_sectors
from .starts import split_by_sector

# Energies are shares of the problem's scale. A smaller change of an integral is rounding.
_NO_CHANGE = 1e-11
# The angle by which an amplified change is to turn the vectors. The error of the response is its
# square, from the cubic term, or the vectors' own error over it; so it falls with their tolerance.
_ANGLES = 0.02, 0.15
_ANGLE_AT_TOLERANCE = 2e-5
# The change that turns a molecule's vector by one radian, and the most that is tried: some changes
# turn nothing.
_USUAL_STIFFNESS, _MOST_STIFFNESS = 0.7, 8.0
_ANGLE_RANGE = 1 / 3, 1.7  # of the one aimed at
_ATTEMPTS = 3
_LEAST_AMPLIFICATION = 2.0
# An error e in the energy is one of up to sqrt(e / this) in the vector. A turn this many times as
# large is known well enough.
_LOW_EXCITATION = 0.05
_ABOVE_NOISE = 50
# The amplified solves go to the first tolerance in a space up to this size, where that is cheap.
# In a larger one they go toward the second, but at most this many times below conv_tol, and
# only until the vector has grown by this factor.
_SMALL_SPACE = 2e5
_SMALL_BOUND, _LARGE_BOUND = 2e-7, 2e-4
_LARGE_TIGHTENING = 10
_MOST_GROWTH = 2


def is_small_change(problem: Problem, anchor: Anchor, tolerance: float) -> bool:
    change = _change(problem, anchor.problem)
    return _first_size(problem, tolerance) >= _LEAST_AMPLIFICATION * change


def with_response(
    problem: Problem, target: Target, start: Start, context: Context, plain: Solution
) -> Solution:
    """`plain` has the states as they are usually found, and stands where there is no response."""
    anchor = start.anchor
    if anchor is None or plain.stop is not Stop.CONVERGED or context.interruption:
        return plain
    problem = problem.with_electrons(anchor.problem.nelec)
    if plain.errors.max() <= 4 * np.spacing(np.abs(plain.energies - problem.ecore).max() + 1):
        return plain
    target, tolerance = target.with_penalty(plain.penalty), context.settings.tolerance
    try:
        turn = _aligned(plain.vectors(problem.nelec), anchor, context)[1]
        if turn > _angle(problem, tolerance) / 2 or _stands_out(turn, tolerance, problem):
            return plain
        vectors = _responded(problem, target, start, context)
        found = None if vectors is None else _evaluated(vectors, problem, target, context)
    except (KeyboardInterrupt, MemoryError) as error:
        if isinstance(error, MemoryError) and context.group.size > 1:
            raise
        context.interruption = error if isinstance(error, KeyboardInterrupt) else None
        return plain
    if found is None:
        return plain
    above = found.energies[found.order] - plain.energies[plain.order]
    if above.max() > KEPT_SLACK * tolerance:
        return plain
    errors = np.clip(plain.errors[plain.order] + above, plain.errors.min() / 2, tolerance)
    ndet = sum(context.group.total(part.unfolded_size()) for part in found.parts)
    context.record(context.history[-1].step, Snapshot(found.energies[found.order], errors, ndet))
    found = replace(found, errors=errors[np.argsort(found.order)], slopes=plain.slopes)
    return context.uninterrupted(lambda: saved(replace(found, gap=plain.gap), context))


def _change(problem: Problem, earlier: Problem) -> float:
    """The largest in any integral, but for a shift of all orbital energies."""
    ones = [new - old for new, old in zip(problem.h1e, earlier.h1e, strict=True)]
    one = max(np.abs(d - np.trace(d) / len(d) * np.eye(len(d))).max() for d in ones)
    two = max(np.abs(new - old).max() for new, old in zip(problem.eri, earlier.eri, strict=True))
    return float(max(one, two))


def _inner_tolerance(problem: Problem, tolerance: float) -> float:
    if math.prod(space_shape(problem.norb, problem.nelec)) <= _SMALL_SPACE:
        return min(tolerance, _SMALL_BOUND * energy_scale(problem))
    return min(tolerance, max(tolerance / _LARGE_TIGHTENING, _LARGE_BOUND * energy_scale(problem)))


def _angle(problem: Problem, tolerance: float) -> float:
    share = _inner_tolerance(problem, tolerance) / energy_scale(problem) / _ANGLE_AT_TOLERANCE
    return float(np.clip(_ANGLES[1] * share**0.25, *_ANGLES))


def _first_size(problem: Problem, tolerance: float) -> float:
    return _USUAL_STIFFNESS * energy_scale(problem) * _angle(problem, tolerance)


def _stands_out(turn: float, tolerance: float, problem: Problem) -> bool:
    return turn**2 * _LOW_EXCITATION * energy_scale(problem) > _ABOVE_NOISE**2 * tolerance


def _responded(
    problem: Problem, target: Target, start: Start, context: Context
) -> Sequence[SparseVector] | None:
    """None if the change is not small after all, or the response is not linear."""
    anchor, tolerance = start.anchor, context.settings.tolerance
    assert anchor is not None
    if (change := _change(problem, anchor.problem)) < _NO_CHANGE * energy_scale(problem):
        return anchor.vectors
    inner, aim = _inner_tolerance(problem, tolerance), _angle(problem, tolerance)
    # Labels are left out, since the noise in forbidden integrals is amplified too.
    unlabelled = Target(target.nroots, spin=target.spin)
    ndet = sum(context.group.total(vector.ndet) for vector in anchor.vectors)
    most = max(_MOST_GROWTH * ndet, _SMALL_SPACE * target.nroots)

    def outgrown(record: Record) -> bool:
        return record.ndet > most

    size = _first_size(problem, tolerance)
    largest = size * _MOST_STIFFNESS / _USUAL_STIFFNESS
    for _ in range(_ATTEMPTS):
        if (factor := size / change) < _LEAST_AMPLIFICATION:
            break
        sides = []
        for sign in (1, -1):
            aside = context.aside(conv_tol=inner, callback=outgrown)
            follow = Start(anchor.vectors, gap=math.inf, slope=start.slope, anchor=anchor)
            amplified = _amplified(problem, anchor.problem, sign * factor)
            side = lowest_states(amplified, unlabelled, follow, aside)
            aside.raise_interruption()
            if side.stop is Stop.MAX_TIME:
                return None
            sides += _aligned(side.vectors(problem.nelec), anchor, context)[0]
        vectors = merge([*anchor.vectors, *sides], problem.norb, problem.nelec, context.group)
        identity = np.eye(target.nroots)
        half = np.vstack([0 * identity, identity, -identity]) / 2
        turn = math.sqrt(np.diag(vectors.combined(half).gram()).max())
        clear = turn > _ANGLE_RANGE[0] * aim or size >= largest or _stands_out(turn, inner, problem)
        if clear and turn < _ANGLE_RANGE[1] * aim:
            weights = half / factor + np.vstack([identity, 0 * identity, 0 * identity])
            return _columns(vectors.combined(weights))
        size = min(size * aim / max(turn, aim / _MOST_STIFFNESS**2), largest)
    return None


def _amplified(problem: Problem, earlier: Problem, factor: float) -> Problem:
    def blocks(news: tuple[Reals, ...], olds: tuple[Reals, ...]) -> tuple[Reals, ...]:
        return tuple(old + factor * (new - old) for new, old in zip(news, olds, strict=True))

    return replace(
        problem, h1e=blocks(problem.h1e, earlier.h1e), eri=blocks(problem.eri, earlier.eri)
    )


def _aligned(
    vectors: Sequence[SparseVector], anchor: Anchor, context: Context
) -> tuple[list[SparseVector], float]:
    """The vectors turned among themselves to be nearest the anchor's, and the angle that is left.

    How the roots mix with each other is left to the Ritz step at the end.
    """
    roots, problem = len(vectors), anchor.problem
    both = merge([*vectors, *anchor.vectors], problem.norb, problem.nelec, context.group)
    overlaps = both.gram()[:roots, roots:]
    left, cosines, right = context.group.from_leader(lambda: np.linalg.svd(overlaps))
    turned = both.combined(np.vstack([left @ right, np.zeros((roots, roots))]))
    return _columns(turned), math.acos(min(cosines.min(), 1.0))


def _columns(vectors: Expansion) -> list[SparseVector]:
    return [vectors.unfolded(column) for column in range(vectors.columns)]


def _evaluated(
    vectors: Sequence[SparseVector], problem: Problem, target: Target, context: Context
) -> Solution | None:
    """The Ritz vectors of their span, without any step. None if they have left the sectors."""
    work = make_workspace(problem, target, context.settings.automatic())
    sizes = admitted_sectors(work, target).sizes
    regime, split = Regime(work, sizes, target.nroots, Start()), split_by_sector(vectors, work, 0)
    if sum(part.columns for part in split.values()) != target.nroots or split.keys() - sizes.keys():
        return None
    parts = []
    energies: list[float] = []
    lifts: list[float] = []
    for sector, part in split.items():
        if regime.fills(sector, part.total_size(), part.columns):
            solver = DenseSector(work, sector, part.columns, part)
            parts.append(solver.vectors())
            energies.extend(solver.energies)
        else:
            engine = work.engine(part)
            determinants, values, _ = engine.store(most=part.total_size(), with_products=False)
            parts.append(replace(part, determinants=determinants, values=values))
            energies.extend(engine.status().energies)
        if target.spin is not None:
            lifts.extend(target.spin.lifts(spin_square_matrix(parts[-1], work.settings.threads)))
    unknown = np.zeros(target.nroots)
    return Solution(
        parts,
        np.array(energies) + work.constant,
        unknown,
        unknown,
        anchored=True,
        penalty=None if target.spin is None else target.spin.penalty,
        lifts=np.array(lifts) if lifts else 0.0,
    )
