"""The second-order correction to a result, and the extrapolation to the exact energy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ._ranks import Group
from ._result import Result
from ._search.calculation import energy_constant, make_workspace
from ._search.descent import Workspace
from ._search.monitor import per_root
from ._search.second_order import outer_sum
from ._types import Reals
from ._vectors.expansion import Expansion, fold, merge
from ._vectors.shares import own_share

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


def second_order(result: Result, threads: int, max_memory: float, group: Group) -> Reals:
    """For each root, the sum of (H c)_j^2 / (E - H_jj) over the determinants j that it lacks."""
    work = _workspace(result, threads, max_memory, group)
    corrections = []
    for root, error in enumerate(result.errors):
        vector, energy = _root(result, root, work)
        corrections.append(outer_sum(work.engine(vector, np.array([energy])), work, error))
    return np.array(corrections)


def extrapolate(result: Result, threads: int, max_memory: float, group: Group) -> Extrapolation:
    """Fits the energy against the second-order sum, over the vector and truncations of it.

    Here the sum includes the residual on the vector's own determinants, so it vanishes only for an
    exact state.
    """
    work = _workspace(result, threads, max_memory, group)
    constant = energy_constant(result.job.problem, result.job.target)
    fits, all_points = [], []
    for root, error in enumerate(result.errors):
        points = _points(_root(result, root, work)[0], work, error)
        all_points.append(tuple((total, energy + constant) for total, energy in points))
        fits.append(_fit(all_points[-1], error))
    energies, uncertainties = np.array(fits).T
    return Extrapolation(per_root(energies), per_root(uncertainties), tuple(all_points))


def _points(vector: Expansion, work: Workspace, error: float) -> list[tuple[float, float]]:
    """The sum and the energy of the vector, and of up to two clearly worse truncations."""
    sizes = np.abs(vector.values[:, 0])
    points: list[tuple[float, float]] = []
    size = vector.total_size()
    while size > 0 and len(points) < 3:
        # The margin keeps determinants together that symmetry makes equal.
        least = vector.group.nth_largest(sizes, size) * (1 - 1e-9)
        engine = work.engine(vector.rows(sizes >= least))
        energy = engine.status().energies[0]
        rise = energy - points[-1][1] if points else 0.0
        if not points or rise > _LEAST_RISE * error:
            error += rise
            inner = engine.survey(0, [1.0], 0.0, 1.0, False).inner_gains[0]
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


def _workspace(result: Result, threads: int, max_memory: float, group: Group) -> Workspace:
    job = result.job
    settings = replace(
        job.settings.automatic(), threads=threads, max_memory=max_memory, group=group
    )
    return make_workspace(job.problem, job.target, settings)[0]


def _root(result: Result, root: int, work: Workspace) -> tuple[Expansion, float]:
    """One root over its own determinants, and its energy, as the engine sees them."""
    problem, group = work.problem, work.settings.group
    if result.high_spin is None:
        vector = own_share(result.vectors[root], problem.norb, problem.nelec, group)
        energy = result.energies[root]
    else:
        parts = [part.spread_over(group) for part in result.high_spin.parts]
        vector = replace(result.high_spin, parts=parts).vectors(problem.nelec)[root]
        energy = np.sort(result.high_spin.energies)[root]
    folded = (fold if problem.restricted else merge)([vector], problem.norb, problem.nelec, group)
    return folded, energy - energy_constant(result.job.problem, result.job.target)
