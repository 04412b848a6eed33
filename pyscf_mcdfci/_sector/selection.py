"""Sweeps b for the next coordinates, and for the energy that all of them could gain.

The gain of coordinate j is r_j^2 / (|H_jj - E| + |r_j|), with the residual r = (H - E) c.
"""

import numpy as np

from .. import _core
from .._runtime.types import Flags
from .rules import Rules

# Roots that have arrived keep a small say, since the others' steps disturb them.
_ARRIVED_WEIGHT = 0.05
# With few rivals outside, a sweep would list nearly every member, in memory that we lack. It then
# lists those above this share of the members' mean score.
_CROWDED_SHARE = 0.5


class Selector:
    def __init__(self, engine: _core.Engine, rules: Rules, roots: int) -> None:
        self._engine = engine
        self._rules = rules
        self._weights = [1.0] * roots
        self.may_grow = True  # whether determinants outside the set are chosen
        # As of the last sweep: each root's sum of gains, over all of b and over the set.
        self.gains = self.inner_gains = np.zeros(roots)
        self.columns_swept = 0

    def favour(self, wanted: Flags) -> None:
        self._weights = np.where(wanted, 1.0, _ARRIVED_WEIGHT).tolist()

    def sweep(self, count: int = 0, slope: float = 1.0) -> _core.Survey:
        """Queues the best `count` coordinates. With none, the queue stays as it is."""
        status, least = self._engine.status(), 0.0
        if count:
            crowding = 0.0
            if not self.may_grow or status.evictions:
                crowding = _CROWDED_SHARE * float(self.inner_gains @ self._weights) / status.size
            least = self._rules.least_score(slope, status.size + count, crowding)
        survey = self._engine.survey(
            count=count,
            weights=self._weights,
            least_score=least,
            revisit_weight=self._rules.revisit_weight,
            grow=self.may_grow,
        )
        self.inner_gains = np.array(survey.inner_gains)
        self.gains = self.inner_gains + survey.outer_gains
        self.columns_swept = status.columns
        return survey
