"""The extrapolation of a solve to the exact energy."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._runtime.types import Reals, per_root
from .._sector.assessor import SPIN_SIZE, spin_mixing
from .._sector.selection import Selector
from .._sector.trend import MIXED_WEIGHT
from .._sector.workspace import Workspace
from .._vectors.expansion import Expansion
from .second_order import KnownSums, State, add_up, sums_of

# A point counts if its energy lies above the result's by this many times the error: nearer ones
# show only noise, and farther ones another slope.
_NEAREST, _FARTHEST = 0.4, 30.0
_LEAST_POINTS = 2
# Below this ratio of the run's estimate to G, the noise of the run's points is all that limits the
# fit, and one truncation of the vector gives the slope better.
_PLAIN_SLOPE = 1.25
# A truncation keeps this share. Its sum may be this many times coarser than that of pt2().
_SHARE_KEPT = 0.35
_TRUNCATION_COARSENESS = 3.5
# The slope drifts by this share for each factor e in the sum of gains: the first where second order
# is exact, and the second more where it explains nothing.
_DRIFT = 0.025, 0.5
# The same for the drift that lies ahead, between the result and the exact energy.
_UNSEEN_DRIFT = 0.02, 0.35
# The run's own estimate has a noise of this share. Beyond that it knows of more error than a line
# shows: mixed spins, slow modes, or a lower energy found elsewhere. The second share of that excess
# counts toward the distance, and the third toward its uncertainty.
_ESTIMATE_NOISE, _EXCESS_COUNTED, _EXCESS_UNCERTAIN = 0.06, 0.5, 0.8
# The residual on the vector's own determinants has a slope of its own, which slow modes raise.
_INNER_UNCERTAIN = 0.4
# Of what the run's estimate adds to G, where spins are mixed.
_MIXED_UNCERTAIN = 0.7
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Extrapolation:
    """Floats for one root, arrays for several.

    `points[root]` holds the pairs (second-order energy, variational energy) that were fitted.
    """

    energy: float | Reals
    uncertainty: float | Reals
    points: tuple[tuple[tuple[float, float], ...], ...]


def extrapolate(
    work: Workspace, states: Iterable[State], known: KnownSums | None = None
) -> Extrapolation:
    """Fits the energy against the sum of gains, over the result and earlier stages of its run.

    Where those are too few or too noisy, truncations of the vector stand in for them.
    """
    fits, all_points = [], []
    for root, state in enumerate(states):
        sums = sums_of(work, state, root, known)
        own = state.energy, sums.outer_gains + sums.inner_gains, sums.noise
        points = np.vstack([own, _worse_points(work, state, own[1])])
        mixing = 0.0
        if work.problem.restricted:
            mixing = spin_mixing(_heaviest(state.vector, SPIN_SIZE), work.settings.threads)[0]
        distance, uncertainty = distance_to_limit(points, state.error, sums.inner_gains, mixing)
        fits.append((state.energy - distance, uncertainty))
        all_points.append(tuple((-gains, energy) for energy, gains, _ in points.tolist()))
    energies, uncertainties = np.array(fits).T
    return Extrapolation(per_root(energies), per_root(uncertainties), tuple(all_points))


def _worse_points(work: Workspace, state: State, gains: float) -> Reals:
    """Rows of E, G and the standard error of G."""
    trend = np.zeros((0, 3)) if state.trend is None else np.add(state.trend, [work.constant, 0, 0])
    earlier = usable(trend[::-1], state.energy, state.error)
    if len(earlier) < _LEAST_POINTS:
        return _truncations(work, state, _LEAST_POINTS)
    return earlier if state.error > _PLAIN_SLOPE * gains else _truncations(work, state, 1)


def _heaviest(vector: Expansion, count: int) -> Expansion:
    if count >= vector.total_size():
        return vector
    sizes = np.abs(vector.values[:, 0])
    # The factor keeps determinants together that symmetry makes equal.
    return vector.rows(sizes >= vector.group.nth_largest(sizes, count) * (1 - 1e-9))


def usable(points: Reals, energy: float, error: float) -> Reals:
    heights = (points[:, 0] - energy) / (error + _ROUNDING)
    return np.asarray(points[(heights > _NEAREST) & (heights < _FARTHEST)])


def _truncations(work: Workspace, state: State, most: int) -> Reals:
    """Each is clearly worse than the last."""
    vector, energy, error = state.vector, state.energy, state.error
    points: list[tuple[float, float, float]] = []
    size = vector.total_size()
    while (size := int(size * _SHARE_KEPT)) > 0 and len(points) < most:
        engine = work.engine(_heaviest(vector, size))
        rise = engine.status().energies[0] + work.constant - energy
        if rise > _NEAREST * error + _ROUNDING:
            energy, error = energy + rise, error + rise
            inner = Selector(engine, work.rules, roots=1).sweep().inner_gains[0]
            engine.finish()
            sums = add_up(engine, work, error, _TRUNCATION_COARSENESS)
            points.append((energy, sums.outer_gains + inner, sums.noise))
        del engine
    return np.reshape(points, (-1, 3))


def distance_to_limit(
    points: Reals, estimate: float, inner: float = 0.0, mixing: float = 0.0
) -> tuple[float, float]:
    """E - E_exact and its uncertainty, from rows (E, G, standard error of G) with the result first.

    Each other row k gives t_k = (G_k - G) / (E_k - E). Their weighted mean t is the share of the
    error that second order explains, and the distance is G / t. `estimate` is the run's own,
    `inner` the part of G on the vector's own determinants, and `mixing` that of Point.
    """
    (energy, gains, noise), (energies, others, noises) = points[0], points[1:].T
    if not len(others) or gains < _ROUNDING:
        return max(gains, 0.0), max(estimate, gains, _ROUNDING)
    shares = (others - gains) / (energies - energy)
    spans = np.log1p((energies - energy) / max(estimate, gains))
    share = guess = min(gains / max(estimate, _ROUNDING), 1.0)
    for _ in range(2):  # the weights depend on the result
        drift = share * (_DRIFT[0] + _DRIFT[1] * max(1 - share, 0)) * spans
        weights = 1 / ((noises**2 + noise**2) / (energies - energy) ** 2 + drift**2)
        share = max(float(np.average(shares, weights=weights)), guess / 2)
    scatter = np.sum(weights * (shares - share) ** 2) / max(len(shares) - 1, 1)
    fitted = math.sqrt(max(scatter, 1.0) / weights.sum()) / share
    unseen = _UNSEEN_DRIFT[0] + _UNSEEN_DRIFT[1] * abs(1 - share)
    distance = gains / share
    excess = max(estimate - (1 + _ESTIMATE_NOISE) * distance, 0.0)
    uncertainty = math.hypot(
        fitted * distance,
        unseen * distance,
        (noise + _INNER_UNCERTAIN * inner) / share,
        _EXCESS_UNCERTAIN * excess,
        _MIXED_UNCERTAIN * min(mixing / MIXED_WEIGHT, 1.0) * abs(estimate - gains),
        _ROUNDING,
    )
    return distance + _EXCESS_COUNTED * excess, uncertainty
