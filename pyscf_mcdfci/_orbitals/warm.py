"""Whether orbitals that an earlier solve chose are still good."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._model.symmetry import sector_sizes
from .._model.target import Target
from .._runtime.ranks import Group
from .._states.starts import warm_parts
from .._vectors.shares import leading_part
from .._vectors.solution import Start
from .refiner import Refiner
from .trial import Trial

# The test uses this share of the vectors' determinants, within these limits.
_SHARE, _LEAST, _MOST = 1 / 20, 500, 20_000
# Other orbitals must gain this share of the error at that size, which saves about as large a
# share of the determinants. They cost the rest of the vector.
_WORTH_MOVING = 0.08


class Verdict(NamedTuple):
    trial: Trial  # the start's leading part, in the best orbitals near its own
    stays: bool  # whether those gain too little to be worth a move


def reviewed(refiner: Refiner, target: Target, start: Start, group: Group) -> Verdict | None:
    """None if the start has no part in the states that are wanted."""
    problem = refiner.problem
    size = int(np.clip(_SHARE * group.total(len(start.vectors[0])), _LEAST, _MOST))
    vectors = [leading_part(v, problem.norb, problem.nelec, group, size) for v in start.vectors]
    return group.from_leader(lambda: _moved(refiner, target, replace(start, vectors=vectors), size))


def _moved(refiner: Refiner, target: Target, start: Start, size: int) -> Verdict | None:
    assert start.rotation is not None
    settings, target = refiner.context.settings, target.rotated(start.rotation)
    work = refiner.workspace(start.rotation, target, None)
    sectors = sector_sizes(work.labels, work.problem.nelec, work.problem.paired)
    parts = warm_parts(start, refiner.problem.nelec, work, list(filter(target.admits, sectors)))
    if not parts:
        return None
    trial = Trial("warm", start.rotation, target, work.labels, list(parts.values()), np.zeros(1), 0)
    fixed = refiner.optimised(trial, size, classes=np.arange(work.problem.norb))
    moved = refiner.optimised(fixed, size)
    worth = _WORTH_MOVING * max(moved.error, settings.tolerance)
    return Verdict(moved, fixed.energy - moved.energy < worth)
