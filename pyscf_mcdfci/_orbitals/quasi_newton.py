"""L-BFGS with a preconditioner, over points such as rotations that a step cannot just be added to.

SciPy's has neither, and its bits vary with the threads of BLAS.
"""

from collections import deque
from collections.abc import Iterator
from typing import Protocol, TypeVar

import numpy as np

from .._runtime.types import Reals
from .algebra import dot

Point = TypeVar("Point")

_REMEMBERED_STEPS = 12
# No angle or coefficient changes by more in one step, since the energy is periodic in them.
_LARGEST_CHANGE = 0.4
# A step must gain this share of what its slope predicts, or it is cut, at most so many times.
_SUFFICIENT_GAIN, _CUT, _MOST_CUTS = 1e-4, 0.3, 5


class Objective(Protocol[Point]):
    def evaluate(self, point: Point) -> tuple[float, Reals]:
        """The value, and its gradient by the step of `moved`."""

    def moved(self, point: Point, step: Reals) -> Point: ...

    def precondition(self, gradient: Reals) -> Reals:
        """About the inverse Hessian at the point last evaluated, times `gradient`."""


def descend(objective: Objective[Point], point: Point) -> Iterator[tuple[Point, float]]:
    """Ever lower points with their values, from `point` itself until no step gains anything."""
    value, gradient = objective.evaluate(point)
    memory: deque[tuple[Reals, Reals, float]] = deque(maxlen=_REMEMBERED_STEPS)
    while True:
        yield point, value
        step = -_inverse_hessian_times(gradient, memory, objective)
        step *= _LARGEST_CHANGE / max(np.abs(step).max(), _LARGEST_CHANGE)
        for _ in range(_MOST_CUTS):
            trial = objective.moved(point, step)
            lower, new_gradient = objective.evaluate(trial)
            if lower < value + _SUFFICIENT_GAIN * min(dot(step, gradient), 0):
                break
            step *= _CUT
        else:
            return
        change = new_gradient - gradient
        if (curvature := dot(step, change)) > 0:
            memory.append((step, change, curvature))
        point, value, gradient = trial, lower, new_gradient


def _inverse_hessian_times(
    gradient: Reals, memory: deque[tuple[Reals, Reals, float]], objective: Objective[Point]
) -> Reals:
    """The two-loop recursion of Nocedal (1980)."""
    vector, weights = gradient.copy(), []
    for step, change, curvature in reversed(memory):
        weights.append(dot(step, vector) / curvature)
        vector -= weights[-1] * change
    vector = objective.precondition(vector)
    if memory:
        _, change, curvature = memory[-1]
        vector *= curvature / dot(change, objective.precondition(change))
    for step, change, curvature in memory:
        vector += (weights.pop() - dot(change, vector) / curvature) * step
    return vector
