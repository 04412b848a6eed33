"""How far the roots of a descent are from the exact energies, by their trends and bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._runtime.types import Reals
from .protocol import Forecast
from .trend import ENERGY_NOISE, Point, Trend


@dataclass(frozen=True)
class Assessment:
    """Each root's energy, sum of gains, likely error and widened error, at one moment."""

    energies: Reals
    gains: Reals
    likely: Reals
    errors: Reals

    def first(self, roots: int) -> "Assessment":
        return Assessment(*(values[:roots] for values in vars(self).values()))


class ErrorModel:
    def __init__(self, slopes: Sequence[float | None] | Reals, bounds: Reals | None = None) -> None:
        """`slopes` has what each root inherits from an earlier run, or None. `bounds` are
        variational energies of the roots, found elsewhere."""
        self.trends = [Trend(slope) for slope in slopes]
        self.bounds = np.full(len(slopes), np.inf) if bounds is None else bounds
        # What a joint step over the heaviest coordinates last gained, over the sum of their gains.
        self.stiffness = 1.0
        self.assessments: list[Assessment] = []  # since the roots last became more
        self._forecast: Forecast | None = None

    @property
    def slopes(self) -> Reals:
        """Of the widened errors against the sums of gains."""
        return np.array([trend.reading.widened for trend in self.trends])

    @property
    def forecast(self) -> Forecast:
        if self._forecast is None:
            first, last = self.assessments[0], self.assessments[-1]
            limits = last.energies - last.likely
            doubts = [trend.reading.doubt for trend in self.trends]
            self._forecast = Forecast(
                limits,
                last.errors,
                self.slopes,
                estimates=len(self.assessments),
                roughness=max(first.gains[-1], first.energies[-1] - limits[-1]),
                underestimates=tuple(
                    (
                        float(past.errors.mean()),
                        float(np.sum(past.energies - limits) / (past.errors.sum() + ENERGY_NOISE)),
                    )
                    for past in self.assessments[:-1]
                ),
                stiffness=self.stiffness,
                doubt=next((doubt.value for doubt in doubts if doubt), None),
                doubted=tuple(doubt is not None for doubt in doubts),
                trends=tuple(trend.table() for trend in self.trends),
            )
        return self._forecast

    def assess(self, points: Sequence[Point], unrelaxed: Reals) -> None:
        """`unrelaxed` is the part of the gains behind which slow modes may still hide."""
        for trend, point in zip(self.trends, points, strict=True):
            trend.add(point)
        energies, gains = np.array([(point.energy, point.gains) for point in points]).T
        least = np.maximum(
            energies - self.bounds - ENERGY_NOISE, gains + (self.stiffness - 1) * unrelaxed
        )
        likely = gains * [trend.reading.likely for trend in self.trends]
        self.assessments.append(
            Assessment(
                energies, gains, np.maximum(likely, least), np.maximum(self.slopes * gains, least)
            )
        )
        self._forecast = None

    def resized(self, roots: int) -> "ErrorModel":
        """The model for more roots or fewer. Each root that stays takes its trend along."""
        bounds = np.concatenate([self.bounds, np.full(roots, np.inf)])[:roots]
        model = ErrorModel([None] * roots, bounds)
        model.trends[: len(self.trends)] = self.trends[:roots]
        if roots <= len(self.trends):
            model.stiffness = self.stiffness
            model.assessments = [past.first(roots) for past in self.assessments]
        return model
