"""Whether orbitals that an earlier solve chose are still good."""

import enum
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._model.symmetry import sector_sizes
from .._model.target import Target
from .._runtime.ranks import Group
from .._states.starts import warm_parts
from .._vectors.shares import leading_part
from .._vectors.solution import Start
from .algebra import product
from .refiner import Refiner
from .trial import Trial, heaviest

# The review uses this share of the vectors' determinants, within these limits.
_SHARE, _LEAST, _MOST = 1 / 20, 500, 20_000
# Shares of the error at that size. A move must gain the first, since it costs the rest of the
# vector. A gain of the second shows that the orbitals were made for other integrals.
_WORTH_MOVING, _SPOILT = 0.25, 1.0
# So does a vector that keeps less than this weight when its coefficients are relaxed.
_LEAST_OVERLAP = 0.9
# A vector whose error is this many times the tolerance has most of its growth ahead, which repays
# a wider search than it has had. Its error is extrapolated with this power of the size.
_FAR_FROM_CONVERGED, _USUAL_DECAY = 20, 0.6


class Course(enum.Enum):
    STAY = enum.auto()
    CONTINUE = enum.auto()
    SEARCH_AGAIN = enum.auto()


class Review(NamedTuple):
    trial: Trial  # the start's leading part, in the best orbitals near its own
    course: Course


def reviewed(refiner: Refiner, target: Target, start: Start, group: Group) -> Review | None:
    """None if the start lacks some of the states that are wanted."""
    problem, ndet = refiner.problem, group.total(len(start.vectors[0]))
    size = int(np.clip(_SHARE * ndet, _LEAST, _MOST))
    vectors = [leading_part(v, problem.norb, problem.nelec, group, 2 * size) for v in start.vectors]

    def review() -> Review | None:
        trial = _as_trial(refiner, target, replace(start, vectors=vectors))
        return None if trial is None else _judged(refiner, trial, size, ndet)

    return group.from_leader(review)


def _as_trial(refiner: Refiner, target: Target, start: Start) -> Trial | None:
    rotation = np.eye(refiner.problem.norb) if start.rotation is None else start.rotation
    target = target.rotated(rotation)
    work = refiner.workspace(rotation, target, None)
    sectors = sector_sizes(work.labels, work.problem.nelec, work.problem.paired)
    admitted = list(filter(target.admits, sectors))
    parts = list(warm_parts(start, refiner.problem.nelec, work, admitted).values())
    if sum(part.columns for part in parts) != target.nroots:
        return None
    return Trial("previous", rotation, target, work.labels, parts, np.full(1, np.inf), np.inf)


def _judged(refiner: Refiner, trial: Trial, size: int, ndet: int) -> Review:
    unmoved = refiner.optimised(trial, size, classes=np.arange(len(trial.labels)))
    moved = refiner.optimised(unmoved, size)
    tolerance = refiner.context.settings.tolerance
    gain = (unmoved.energy - moved.energy) / max(moved.error, tolerance)
    reached = min(sum(part.unfolded_size() for part in moved.parts) / ndet, 1)
    overlap = sum(
        np.square(product(before.values[: after.size].T, after.values)).sum()
        for before, after in zip(heaviest(trial.parts, size), unmoved.parts, strict=True)
    )
    spoilt = gain > _SPOILT or overlap < _LEAST_OVERLAP * trial.target.nroots
    if spoilt or moved.error * reached**_USUAL_DECAY > _FAR_FROM_CONVERGED * tolerance:
        return Review(moved, Course.SEARCH_AGAIN)
    return Review(moved, Course.CONTINUE if gain > _WORTH_MOVING else Course.STAY)
