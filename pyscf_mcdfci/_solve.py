"""The one way down from a checked problem to its lowest states."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ._model.problem import Problem, space_shape
from ._model.scale import energy_scale
from ._model.target import Target, in_orbitals
from ._orbitals.dominance import is_multiconfigurational
from ._orbitals.optimised import in_optimised_orbitals, with_spin_of
from ._orbitals.witness import witness
from ._runtime.context import Context
from ._runtime.settings import Orbitals
from ._runtime.stops import Stop
from ._runtime.types import Reals
from ._states.driver import lowest_states
from ._states.fixed import in_fixed_space
from ._states.outright import is_tiny
from ._states.regime import KNOWABLE_SIZE, ends_dense, is_tight
from ._states.response import is_small_change, with_response
from ._vectors.expansion import Expansion
from ._vectors.rotation import guess_in
from ._vectors.solution import Solution, Start
from ._vectors.sparse import same_rotation

_Method = Callable[[Problem, Target, Start, Context], Solution]

# Where the caller cannot tell, the orbitals are optimised if a trial of this size in better ones
# beats a descent this many times as large in the given ones.
_TRIAL_SIZE = 1500
_WORTHWHILE_GAIN = 4


def solve(problem: Problem, target: Target, start: Start, context: Context) -> Solution:
    """An interrupt that leaves a result ends the solve, and is kept in the context."""
    settings, orbitals = context.settings, context.settings.orbitals
    if settings.fixed_space and (start.vectors or start.resumed):
        target = with_spin_of(start, problem, target)
        return _in(start.rotation, in_fixed_space, problem, target, start, context)
    if is_tiny(problem) and orbitals is Orbitals.GIVEN and start.rotation is None:
        return lowest_states(problem, target, start, context)
    if orbitals is Orbitals.FASTER or orbitals is Orbitals.OPTIMISED_IF_SPARSE:
        orbitals = _unseen_choice(problem, target, start, context)
    rotation = None if isinstance(orbitals, Orbitals) else orbitals
    if orbitals is Orbitals.OPTIMISED and start.rotation is not None:
        rotation = start.rotation
    anchor = start.anchor if same_rotation(start.rotation, rotation) else None
    if orbitals is Orbitals.OPTIMISED and rotation is None:
        anchor = None  # the orbitals are yet to be found
    small = anchor is not None and is_small_change(problem, anchor, settings.tolerance)
    unfinished = start.resumed is not None and start.resumed.stop is not Stop.CONVERGED
    if orbitals is Orbitals.OPTIMISED and start.penalty is not None and (small or unfinished):
        # It may be a cluster's pure state, with which no vector grown from seeds can compete.
        start = replace(start, gap=max(start.gap, math.ulp(0.0)))
    if small:
        target = with_spin_of(start, problem, target)
        return _in(rotation, _responding, problem, target, start, context)
    start = replace(start, anchor=None)
    if orbitals is Orbitals.OPTIMISED:
        return in_optimised_orbitals(problem, target, start, context)
    return _in(rotation, _witnessed, problem, target, start, context)


def _witnessed(problem: Problem, target: Target, start: Start, context: Context) -> Solution:
    def source(solved_for: Target, parts: Sequence[Expansion], size: int) -> Solution | None:
        return (
            witness(problem, solved_for, context, size) if is_multiconfigurational(parts) else None
        )

    return lowest_states(problem, target, start, context, source)


def _responding(problem: Problem, target: Target, start: Start, context: Context) -> Solution:
    return with_response(
        problem, target, start, context, lowest_states(problem, target, start, context)
    )


def _in(
    rotation: Reals | None,
    method: _Method,
    problem: Problem,
    target: Target,
    start: Start,
    context: Context,
) -> Solution:
    """Runs `method` in the orbitals of `rotation`."""
    group = context.group
    if not same_rotation(start.rotation, rotation):  # a start in other orbitals is only a guess
        space = problem.norb, problem.nelec
        vectors = start.vectors if start.resumed is None else start.resumed.vectors(problem.nelec)
        guesses = [guess_in(rotation, v, start.rotation, space, group) for v in vectors]
        start = Start(guesses, rotation=rotation, penalty=start.penalty)
    if rotation is not None:
        problem, target = in_orbitals(problem, target, rotation, group)
        if (anchor := start.anchor) is not None:
            turned = in_orbitals(anchor.problem, Target(), rotation, group)[0]
            start = replace(start, anchor=replace(anchor, problem=turned))
    context.rotation = rotation
    return replace(method(problem, target, start, context), rotation=rotation)


def _unseen_choice(problem: Problem, target: Target, start: Start, context: Context) -> Orbitals:
    """For a caller who gets a dense vector in its own orbitals, whichever were used."""
    settings = context.settings
    dense = ends_dense(problem, settings)
    if settings.orbitals is Orbitals.OPTIMISED_IF_SPARSE:
        return Orbitals.GIVEN if dense and start.rotation is None else Orbitals.OPTIMISED
    # A checkpoint would show the rotation, and the user's rules are for the user's orbitals.
    if dense or context.save or settings.prescribed or not problem.restricted:
        return Orbitals.GIVEN
    if start.vectors or start.resumed is not None:
        return Orbitals.GIVEN if start.rotation is None else Orbitals.OPTIMISED
    small = math.prod(space_shape(problem.norb, problem.nelec)) <= KNOWABLE_SIZE
    if small or is_tight(settings.tolerance, energy_scale(problem)):
        return Orbitals.GIVEN
    most = _WORTHWHILE_GAIN * _TRIAL_SIZE
    aside = context.aside(callback=lambda record: record.ndet > most)
    given = lowest_states(problem, target, Start(), aside)
    aside.raise_interruption()
    if given.stop is not Stop.CALLBACK or not is_multiconfigurational(given.parts):
        return Orbitals.GIVEN
    trial = witness(problem, target.with_penalty(given.penalty), context, _TRIAL_SIZE)
    better = trial is not None and trial.energies.sum() < given.energies.sum()
    return Orbitals.OPTIMISED if better else Orbitals.GIVEN
