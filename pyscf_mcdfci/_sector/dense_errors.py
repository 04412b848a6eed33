"""How far a root of the dense iteration still is from its eigenvalue.

With r = (H - E) c and the preconditioner M, the gain G = r M^-1 r is what one perfect step would
win if M were H - E. The error is G times a slope between 1 and about 1000, which swings as slow and
fast parts of the error take turns. Past steps show how large it gets: since step j the energy has
fallen by E_j - E, so the slope then was at least (E_j - E) / G_j.
"""

import math
from typing import NamedTuple

# The largest slope is taken over the steps in which the error fell by this factor, and at least
# over this many: long enough to span a swing.
_REMEMBERED_FALL = 1e4
_LEAST_REMEMBERED = 3
_MOST_REMEMBERED = 300  # or a stalled root would spend its time here
_SLOPE_SAFETY = 1.5
# Before a root has made that many steps, by their number, its slope may be anything up to these.
_EARLY_SLOPES = 1000.0, 100.0, 10.0
# A root can rest for many steps on a state just above its own, and look converged. That shows once
# the error is this share of the excitation energies in r. Until then only |r| bounds the error,
# which was up to this many times |r| on chains, lattices and molecules in random orbitals.
_SETTLED_SHARE = 1e-8
_RESIDUAL_FACTOR = 3.0
# The energy's fall is extrapolated from the last two such parts of the remembered steps, to at
# most this many times the last part's fall.
_TREND_PARTS = 4
_LONGEST_TREND = 10.0
_TREND_SAFETY = 1.5
# Of the energy: smaller falls are rounding.
_ROUNDING = 4e-15


class ErrorEstimate(NamedTuple):
    likely: float
    bound: float  # what to decide by
    slope: float


def outer_gaps(energies: list[float]) -> list[float]:
    """From each root to the highest, and from that one to its neighbour.

    Where roots crowd, more states may lie as close, and a mixture of those looks converged by its
    gain. Temple's bound, |r|^2 / gap, tells it from an eigenvector.
    """
    gaps = [energies[-1] - energy for energy in energies[:-1]]
    return [*gaps, gaps[-1] if gaps else math.inf]


class RootHistory:
    """The energy and gain before each of one root's steps."""

    def __init__(self) -> None:
        self._past: list[tuple[float, float]] = []

    def add(self, energy: float, gain: float) -> None:
        self._past.append((energy, gain))
        del self._past[:-_MOST_REMEMBERED]

    def estimate(self, energy: float, residual: float, gain: float, gap: float) -> ErrorEstimate:
        """`gap` is about the distance to the states that are not followed: see `outer_gaps`."""
        if gain <= 0 or residual**2 == 0:
            return ErrorEstimate(0.0, 0.0, 1.0)
        rounded_up = energy + _ROUNDING * (abs(energy) + 1)
        slope, remembered = 1.0, 0
        for earlier, earlier_gain in reversed(self._past):
            fall = earlier - rounded_up
            if remembered >= _LEAST_REMEMBERED and fall >= _REMEMBERED_FALL * slope * gain:
                break
            if fall > slope * earlier_gain > 0:
                slope = fall / earlier_gain
            remembered += 1
        trend = self._remaining_fall(rounded_up, max(1, remembered // _TREND_PARTS))
        likely = max(gain, min(slope * gain, _TREND_SAFETY * trend))
        bound = max(_SLOPE_SAFETY * slope * gain, trend)
        doubted = max(
            bound, _EARLY_SLOPES[remembered] * gain if remembered < _LEAST_REMEMBERED else 0
        )
        resolved = _SETTLED_SHARE * residual**2 / gain
        doubted *= 1 + (bound / resolved) ** 2
        bound = max(min(doubted, _RESIDUAL_FACTOR * residual), min(bound, _LONGEST_TREND * likely))
        return ErrorEstimate(likely, max(bound, residual**2 / max(gap, residual, resolved)), slope)

    def _remaining_fall(self, energy: float, span: int) -> float:
        """The sum of a geometric series through the falls in the last two spans of steps."""
        if len(self._past) < 2 * span:
            return 0.0
        middle = self._past[-span][0]
        before, last = self._past[-2 * span][0] - middle, max(middle - energy, 0.0)
        return last * min(last / (before - last) if before > last else math.inf, _LONGEST_TREND)
