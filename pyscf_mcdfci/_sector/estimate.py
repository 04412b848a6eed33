"""How far a descent is from the exact energies.

The sum G of all coordinates' gains (the second-order energy) vanishes with the error, and nearly
in proportion. The factor is about 1 while a weakly correlated vector grows, and far larger where
small gaps slow the descent, so it is read off the run itself: it is the slope of E against G.
"""

from dataclasses import dataclass

import numpy as np

from .._runtime.types import Reals
from .protocol import Forecast

# G must have fallen by this factor for a slope to stand out from the sampling noise.
_LEAST_FALL = 1.8
# Gentle slopes hardly change, so a longer stretch, with less noise, gives them better.
_GENTLE_SLOPE = 1.5
_LONG_FALL = 3.5
# A slope that rose by less than this is averaged with the last.
_NOISY_RISE = 1.4
# A fast mode hides a slow one only until it dies out, so a slope keeps this share of the last.
_SLOPE_MEMORY = 0.6
# Of the error: twice the usual noise of a sample.
_SURPRISE = 0.2
# Both guard against reading a slope off rounding errors.
_MOST_SLOPE = 1e4
_ENERGY_NOISE = 1e-11


@dataclass(frozen=True)
class Assessment:
    """Each root's energy, sum of gains and estimated error, at one moment."""

    energies: Reals
    gains: Reals
    errors: Reals


def padded(bounds: Reals, roots: int) -> Reals:
    """One bound for each root, infinite where none is known."""
    return np.concatenate([bounds, np.full(roots, np.inf)])[:roots]


class ErrorModel:
    def __init__(self, slopes: Reals, bounds: Reals | None = None) -> None:
        """`slopes` holds until the run has a trend of its own. `bounds` are energies known to be
        within reach."""
        self.slopes = slopes
        self.bounds = np.full(len(slopes), np.inf) if bounds is None else bounds
        # What a joint step over the heaviest coordinates last gained, over the sum of their gains.
        self.stiffness = 1.0
        self.assessments: list[Assessment] = []
        self._forecast: Forecast | None = None

    @property
    def forecast(self) -> Forecast:
        if self._forecast is None or self._forecast.estimates < len(self.assessments):
            first, limits = self.assessments[0], self.limits
            self._forecast = Forecast(
                limits,
                self.assessments[-1].errors,
                self.slopes,
                len(self.assessments),
                max(first.errors[-1], first.energies[-1] - limits[-1]),
                tuple(
                    (
                        float(past.errors.mean()),
                        float(np.sum(past.energies - limits) / (past.errors.sum() + _ENERGY_NOISE)),
                    )
                    for past in self.assessments[:-1]
                ),
                self.stiffness,
            )
        return self._forecast

    @property
    def limits(self) -> Reals:
        """The estimated exact energies."""
        return self.assessments[-1].energies - self.assessments[-1].errors

    def is_surprised(self, energies: Reals, gains: Reals) -> bool:
        """Whether these would move an estimated exact energy by more than the usual noise.

        Samples have heavy tails in large spaces, so that is a reason to draw more.
        """
        if not self.assessments:
            return False
        errors = self.slopes * gains
        return bool(np.any(np.abs(energies - errors - self.limits) > _SURPRISE * np.abs(errors)))

    def assess(self, energies: Reals, gains: Reals, unrelaxed: Reals) -> None:
        """`unrelaxed` is the part of the gains behind which slow modes may still hide."""
        slopes = self.slopes.copy()
        for root, (energy, gain) in enumerate(zip(energies, gains, strict=True)):
            slope = self._slope(root, energy, gain, _LEAST_FALL)
            if slope is None:
                continue
            if max(slope, slopes[root]) < _GENTLE_SLOPE:
                slope = self._slope(root, energy, gain, _LONG_FALL) or slope
            if slope < _NOISY_RISE * slopes[root]:
                slope = (slope + slopes[root]) / 2
            slopes[root] = min(max(slope, _SLOPE_MEMORY * slopes[root], 1.0), _MOST_SLOPE)
        self.slopes = slopes
        errors = np.maximum(slopes * gains, energies - self.bounds - _ENERGY_NOISE)
        errors = np.maximum(errors, gains + (self.stiffness - 1) * unrelaxed)
        self.assessments.append(Assessment(energies, gains, errors))

    def witness(self, bounds: Reals) -> None:
        """Takes note of variational energies of the lowest roots, found elsewhere."""
        self.bounds = np.minimum(self.bounds, padded(bounds, len(self.bounds)))
        last = self.assessments[-1]
        errors = np.maximum(last.errors, last.energies - self.bounds - _ENERGY_NOISE)
        self.assessments[-1] = Assessment(last.energies, last.gains, errors)
        self._forecast = None

    def _slope(self, root: int, energy: float, gain: float, least_fall: float) -> float | None:
        """From the last assessment whose G was at least `least_fall` times as large."""
        for earlier in reversed(self.assessments):
            fall = earlier.energies[root] - energy
            if earlier.gains[root] >= least_fall * gain and fall > _ENERGY_NOISE:
                return float(fall / max(earlier.gains[root] - gain, 1e-300))
        return None

    def narrowed(self, roots: int) -> "ErrorModel":
        """The model of the lowest roots alone."""
        model = ErrorModel(self.slopes[:roots], self.bounds[:roots])
        model.stiffness = self.stiffness
        model.assessments = [
            Assessment(past.energies[:roots], past.gains[:roots], past.errors[:roots])
            for past in self.assessments
        ]
        return model
