"""The threshold tau below which terms of b outside the set are dropped, and the room for the rest.

The frontier is the b of the weakest coordinates still being admitted. tau follows it down in a few
large stages, since each one means rebuilding b.
"""

import math

import numpy as np

from .. import _core
from .._runtime.types import Reals
from .._vectors.expansion import Expansion
from .rules import FIRST_TAU, rounded
from .workspace import Workspace

# tau is best this far below the frontier, and ranks it too coarsely below the second ratio. A table
# that is running out holds the frontier near its weakest entries, so that must be well above 2.
_BEST_RATIO = 5.0
_LEAST_RATIO = 4.0
# A rebuild looks at most this far ahead in the error, so that a run that will be cut short does
# not fill its memory with entries that it never reaches.
_STAGE = 30.0
# Before the last stage the goal may be out of reach. It then looks at least the first factor ahead
# in the error, and at most the second in tau.
_EARLY_REACH = 3.0
_EARLY_STAGE = 5.5
# The frontier falls as a power of the error: 1/2 in a finite space, nearly 1 otherwise. It is
# measured over a fall of the error by _EXPONENT_SPAN, below which noise would decide it.
_EXPONENT_RANGE = 0.5, 0.9
_USUAL_EXPONENT = 0.8
_EXPONENT_SPAN = 5
# With too few candidates in sight to show the frontier, tau falls by this factor.
_BLIND_STEP = 6.5
# A determinant that is worth admitting nearly always has one term well above tau. So in a set of
# some size only terms this many times as large open an entry, and the others sharpen those.
_OPENING_FACTOR = 2.0
_LEAST_SHARPENED_SIZE = 4000
# The table grows about as 1 / tau, unless the space runs out. It is made ready for this share of
# that, and for at most so many entries for each member.
_EXPECTED_SHARE, _MOST_EXPECTED = 0.7, 20
# Once the table has turned over, most of what is inserted only gets evicted again.
_TAU_RISE = 1.5
# In units of the larger off-diagonal elements; below it nothing is left but rounding errors.
_LEAST_TAU = 1e-16
# A given vector's frontier is read off the coefficient that a fifth of its members are below,
# times this many units of the larger off-diagonal elements.
_WEAK_DIVISOR = 5
_WEAK_TO_TAU = 8
# Its tau need not be finer than this share of a typical element of the final residual.
_FINEST_DIVISOR = 30


def warm_tau(vectors: Expansion, work: Workspace) -> float:
    """The coarsest tau that still ranks determinants as weak as this vector's weakest."""
    scale, size = work.hamiltonian.energy_scale, vectors.total_size()
    sizes = np.abs(vectors.values).max(axis=1)
    weak = vectors.group.nth_largest(sizes, size - size // _WEAK_DIVISOR)
    finest = np.sqrt(work.settings.tolerance * scale / size) / _FINEST_DIVISOR
    coarsest = max(finest, FIRST_TAU * scale)
    return rounded(float(np.clip(_WEAK_TO_TAU * scale * weak, finest, coarsest)))


class Compression:
    def __init__(self, engine: _core.Engine, work: Workspace, tau: float | None) -> None:
        """The user's tau beats the one given, and that beats the rules' own."""
        self._engine = engine
        self._work = work
        first = work.rules.first_tau(work.hamiltonian.energy_scale)
        self.tau = next(x for x in (work.settings.tau, tau, first) if x is not None)
        self.fixed = work.settings.tau is not None
        self.evictions = 0  # when tau last had to rise
        self._table_room = math.inf
        self._opening = 1.0  # the terms that open an entry, in units of tau
        self._frontiers: list[tuple[float, float]] = []  # with the error at that time

    @property
    def exhausted(self) -> bool:
        return self.tau < _LEAST_TAU * self._work.hamiltonian.energy_scale

    def rebuild(self, tau: float | None = None) -> None:
        status, old = self._engine.status(), self._opening * self.tau
        self.tau = self.tau if tau is None else rounded(tau)
        tuned = self._work.rules.follows_frontier and not self.fixed
        sharpens = tuned and status.size >= _LEAST_SHARPENED_SIZE and self.tau > 0
        self._opening = _OPENING_FACTOR if sharpens else 1.0
        opening = self._opening * self.tau
        expected = _EXPECTED_SHARE * status.table_entries * old / opening if sharpens else 0
        self._engine.compress(opening, entries=int(min(expected, _MOST_EXPECTED * status.size)))
        if sharpens:
            self._engine.sharpen(self.tau)

    def make_room(self, growth: int) -> int:
        """Fits the table to the memory, and returns how much of the set's `growth` fits too."""
        status = self._engine.status()
        allowance = self._work.budget.allow(status, growth, saves=self._work.saves_checkpoints)
        self._engine.limit_table(allowance.table_bytes)
        self._table_room = allowance.table_entries
        if status.evictions - self.evictions > status.table_entries and not self.fixed:
            self.tau *= _TAU_RISE
            self._engine.set_tau(self._opening * self.tau)
            self.evictions = status.evictions
        return allowance.growth

    def next_tau(self, survey: _core.Survey, errors: Reals, goals: Reals) -> float | None:
        """A lower tau, if the frontier of this sweep calls for one and there is room."""
        if not self._work.rules.follows_frontier or not survey.queued or self.evictions:
            return None
        worst = int(np.argmax(errors / goals))
        frontier = float(np.sqrt(survey.last_score * survey.mean_gap))
        self._frontiers.append((errors[worst], frontier))
        # The table grows about as 1 / tau. A rebuild far past its room would only be evicted.
        status = self._engine.status()
        affordable = self.tau * status.table_entries / self._table_room
        if frontier >= _LEAST_RATIO * self.tau or affordable >= self.tau / 2:
            return None
        if status.table_entries - status.size < survey.queued:
            # The queue was filled up with converged members, whose scores are no frontier.
            self._frontiers.pop()
            return max(self.tau / _BLIND_STEP, affordable)
        distance = max(errors[worst] / goals[worst], 1.0)
        reach = distance / _STAGE ** max(math.ceil(math.log(distance, _STAGE)) - 1, 0)
        ahead = reach ** self._exponent()
        if distance > _STAGE:
            ahead = min(max(ahead, _EARLY_REACH ** self._exponent()), _EARLY_STAGE)
        return float(max(min(frontier / ahead / _BEST_RATIO, self.tau / 2), affordable))

    def _exponent(self) -> float:
        error, frontier = self._frontiers[-1]
        for earlier_error, earlier_frontier in reversed(self._frontiers):
            if earlier_error > _EXPONENT_SPAN * error > 0 and frontier > 0:
                power = math.log(earlier_frontier / frontier) / math.log(earlier_error / error)
                return min(max(power, _EXPONENT_RANGE[0]), _EXPONENT_RANGE[1])
        return _USUAL_EXPONENT
