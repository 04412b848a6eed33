"""The extrapolation of a solve to the exact energy."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._runtime.types import Reals, per_root
from .._sector.selection import Selector
from .._sector.workspace import Workspace
from .._vectors.expansion import Expansion
from .second_order import State, outer_sum

# Each truncation keeps this share, and counts if it raises the error by the other.
_SHARE_KEPT = 0.55
_LEAST_RISE = 0.4
# Of the distance extrapolated: the noise of the sums, and curvature too gentle to show.
_LEAST_UNCERTAINTY = 0.02
# Where second order is good, the error is at most this many times the sum.
_USUAL_SLOPE = 1.1


@dataclass(frozen=True)
class Extrapolation:
    """Floats for one root, arrays for several.

    `points[root]` holds the pairs (second-order energy, variational energy) that were fitted.
    """

    energy: float | Reals
    uncertainty: float | Reals
    points: tuple[tuple[tuple[float, float], ...], ...]


def extrapolate(work: Workspace, states: Iterable[State]) -> Extrapolation:
    """Fits the energy against the second-order sum, over the vector and truncations of it.

    Here the sum includes the residual on the vector's own determinants, so it vanishes only for an
    exact state.
    """
    fits, all_points = [], []
    for state in states:
        points = _points(state.vector, work, state.error)
        all_points.append(tuple((total, energy + work.constant) for total, energy in points))
        fits.append(_fit(all_points[-1], state.error))
    energies, uncertainties = np.array(fits).T
    return Extrapolation(per_root(energies), per_root(uncertainties), tuple(all_points))


def _points(vector: Expansion, work: Workspace, error: float) -> list[tuple[float, float]]:
    """The sum and the energy of the vector, and of up to two clearly worse truncations."""
    sizes = np.abs(vector.values[:, 0])
    points: list[tuple[float, float]] = []
    size = vector.total_size()
    while size > 0 and len(points) < 3:
        # The factor keeps determinants together that symmetry makes equal.
        least = vector.group.nth_largest(sizes, size) * (1 - 1e-9)
        engine = work.engine(vector.rows(sizes >= least))
        energy = engine.status().energies[0]
        rise = energy - points[-1][1] if points else 0.0
        if not points or rise > _LEAST_RISE * error:
            error += rise
            inner = Selector(engine, work.rules, roots=1).sweep().inner_gains[0]
            engine.finish()
            points.append((outer_sum(engine, work, error) - inner, energy))
        del engine
        size = int(size * _SHARE_KEPT)
    return points


def _fit(points: Sequence[tuple[float, float]], error_estimate: float) -> tuple[float, float]:
    """A line through the two best points; the third, and the run's own estimate, test it."""
    (best_sum, best_energy), *others = points
    distances = [
        (energy - best_energy) / (best_sum - total) * -best_sum
        for total, energy in others
        if total < 1.2 * best_sum - 1e-14
    ]
    distance = distances[0] if distances else -best_sum
    curvature = 2 * abs(distances[1] - distance) if len(distances) > 1 else abs(distance)
    # Slow modes are common to all truncations, and show only in the estimate of the run.
    unexplained = max(0.0, abs(error_estimate - distance) - 0.2 * abs(distance))
    # Under strong correlation both slopes exceed the usual one, and the true one is steeper still.
    higher_orders = 1.5 * (max(distance, error_estimate) + _USUAL_SLOPE * best_sum)
    least = max(_LEAST_UNCERTAINTY * abs(distance), 1e-12)
    return best_energy - distance, max(curvature, unexplained, higher_orders, least)
