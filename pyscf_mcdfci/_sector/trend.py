"""How the energy of one root falls with its sum of gains G, and what error that leaves.

G, the second-order energy over all determinants, vanishes with the error and nearly in proportion.
The factor is about 1 while a weakly correlated vector grows, and 2 to 10 under strong correlation
or in poor orbitals, so it is read off the run itself: it is the slope of E against G.
"""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._runtime.types import Reals

# G must have fallen by this factor for a slope to stand out from the sampling noise.
_LEAST_FALL = 1.5
# Gentle slopes hardly change, so a longer stretch, with less noise, gives them better. They
# count one standard error short, since noise could only raise them from their floor of 1. A
# recent slope that is steeper by this many standard errors has risen, though.
GENTLE_SLOPE = 1.5
_LONG_FALL = 3.5
_SIGNIFICANT = 2.0
# While a vector finds new configurations, E falls and G does not, and the slope has no finite
# value. E is then set against this share of G.
_LEAST_SHARE_GONE = 0.45
# Such a spurt soon ends, so a rise of the slope counts with this power. One by more than the factor
# may still be going on.
_RISE_POWER = 0.7
_SUSPECT_RISE = 1.6
# A slope is a mean over the past, and one that higher orders have raised goes on rising. From the
# first value on it is widened in proportion, by at most the second.
_PLAIN_SLOPE = 1.2
_MOST_WIDENING = 1.35
# Slopes beyond this are those of a spurt, and fall again: no widening leads past it.
_STEEPEST_WIDENED = 10.0
# A joint step over a whole sector lowers G by more than the first factor at once. It leaves the
# slowest modes, whose slope is about the second factor steeper than that of what it removed.
_PLUNGE, _REMAINDER_FACTOR = 1000, 1.6
# A few determinants of low diagonal energy: nothing is known, and second order is seldom too large.
_FIRST_SLOPE = 1.25
# Of an inherited slope, once the run has one of its own. It keeps a chain of warm starts from
# handing on the largest that ever arose.
_INHERITED_SHARE = 0.8
# A mixture of spins is a slow mode that the gains do not see. At this weight of another spin it
# counts in full: what the slope adds to G is multiplied by the factor, and a run without a slope
# takes the one that is usual then. A gentle slope says nothing of that mode, hence the least
# factor.
MIXED_WEIGHT = 0.03
_MIXED_WIDENING = 1.7
_MIXED_SLOPE = 3.0
_LEAST_IF_MIXED = 2.5
# Both guard against reading a slope off rounding errors.
_MOST_SLOPE = 1e4
ENERGY_NOISE = 1e-11


class Doubt(enum.Enum):
    """Why a trend cannot be trusted yet. The values are for the log."""

    MIXED_SPIN = "S^2 is far from that of a pure spin"
    NO_TREND = "the second-order energy has hardly fallen yet"
    RISING = "the slope of the energy against the second-order energy is still rising"


class Point(NamedTuple):
    """One root at one assessment."""

    energy: float
    gains: float  # G
    noise: float  # the standard error of G
    size: int  # of the variational set
    spin_mixing: float = 0.0  # about the weight of other spins


@dataclass(frozen=True)
class Reading:
    """The factors that turn G into an error."""

    likely: float
    widened: float
    doubt: Doubt | None = None


class Trend:
    def __init__(self, inherited: float | None = None) -> None:
        """`inherited` is the widened slope of the run that made the start vector.

        A warm start first sheds the fast part of its error, at a slope near 1. So the inherited
        one stays as a floor until the set has doubled.
        """
        self.points: list[Point] = []
        self.reading = Reading(inherited or _FIRST_SLOPE, inherited or _FIRST_SLOPE)
        self._inherited = inherited
        self._slopes: list[float | None] = []  # as measured at each point

    @property
    def is_plain(self) -> bool:
        """Whether second order has been seen to describe a pure spin well."""
        return bool(
            self.points
            and self._slopes[-1] is not None
            and self.reading.likely < GENTLE_SLOPE
            and self.points[-1].spin_mixing < MIXED_WEIGHT / 4
        )

    def table(self) -> Reals:
        """Rows of E, G and the standard error of G."""
        return np.array([point[:3] for point in self.points]).reshape(-1, 3)

    def add(self, point: Point) -> None:
        """With the slope s and the mixing m = min(weight of other spins / 0.03, 1), the widened
        factor is 1 + (s clip(s / 1.2, 1, 1.35) - 1) (1 + 0.7 m)."""
        mixing = min(point.spin_mixing / MIXED_WEIGHT, 1.0)
        slope, doubt = self._measure(point)
        self._slopes.append(slope)
        if slope is None:
            stalled = _secant(self.points[0], point) if self.points else 1.0
            unknown = _FIRST_SLOPE + (_MIXED_SLOPE - _FIRST_SLOPE) * mixing
            slope = max(stalled, 1.0 if self._inherited else unknown)
        elif point.gains < self.points[-1].gains / _PLUNGE:
            slope *= _REMAINDER_FACTOR
        self.points.append(point)
        widened = slope * min(max(slope / _PLAIN_SLOPE, 1.0), _MOST_WIDENING)
        widened = 1 + (widened - 1) * (1 + (_MIXED_WIDENING - 1) * mixing)
        widened = min(widened, max(slope, _STEEPEST_WIDENED))
        if self._inherited and (self._slopes[-1] is None or point.size < 2 * self.points[0].size):
            floor = self._inherited * (1 if self._slopes[-1] is None else _INHERITED_SHARE)
            slope, widened = max(slope, floor / _MOST_WIDENING), max(widened, floor)
        if mixing == 1:
            widened, doubt = max(widened, _LEAST_IF_MIXED), Doubt.MIXED_SPIN
        self.reading = Reading(slope, widened, doubt if point.gains > ENERGY_NOISE else None)

    def _measure(self, point: Point) -> tuple[float | None, Doubt | None]:
        if (place := self._last_above(point, _LEAST_FALL)) is None:
            return None, None if self._inherited else Doubt.NO_TREND
        slope = _secant(self.points[place], point)
        if slope < GENTLE_SLOPE and (far := self._last_above(point, _LONG_FALL)) is not None:
            recent = _secant(self.points[place], point, discount=_SIGNIFICANT)
            slope = max(_secant(self.points[far], point, discount=1.0), recent)
        earlier, last = self._slopes[place], self._slopes[-1]
        rising = earlier is not None and slope > _SUSPECT_RISE * max(earlier, GENTLE_SLOPE)
        if last is not None and slope > last:
            slope = last * (slope / last) ** _RISE_POWER
        return slope, Doubt.RISING if rising else None

    def _last_above(self, point: Point, fall: float) -> int | None:
        """The last place at which G was at least `fall` times as large."""
        for place, earlier in reversed(list(enumerate(self.points))):
            if earlier.gains >= fall * point.gains and earlier.energy - point.energy > ENERGY_NOISE:
                return place
        return None


def _secant(earlier: Point, later: Point, discount: float = 0.0) -> float:
    """(E' - E) / (G' - G), less `discount` standard errors, between 1 and _MOST_SLOPE."""
    gone = max(earlier.gains - later.gains, _LEAST_SHARE_GONE * earlier.gains, 1e-300)
    gone += discount * math.hypot(earlier.noise, later.noise)
    return min(max((earlier.energy - later.energy - ENERGY_NOISE) / gone, 1.0), _MOST_SLOPE)
