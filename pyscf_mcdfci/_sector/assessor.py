"""Measures the sum of gains G that the error estimate rests on: see estimate.py.

A sweep gives the part of G in the stored b, and a sample of exact rows of H what compression hides.
"""

import math

import numpy as np

from .. import _core
from .._runtime.types import Reals
from .._vectors.expansion import Expansion
from .compression import warm_tau
from .estimate import ErrorModel
from .selection import Selector
from .workspace import Workspace

# Sampling. The sample follows terms of H c down to this share of a typical element of the
# residual, and of tau; smaller ones add noise and no sum.
_CUTOFF_OF_RESIDUAL = 0.04
_CUTOFF_OF_TAU = 1 / 4
_DRAWS_PER_COLUMN = 6
# Below this size a surprising sample is cheaper to outgrow than to repeat.
_WORTH_RESAMPLING = 40000
_RESAMPLES = 3
# While G is this many times tau, the stored b of a small set holds practically all of it. That of
# a large one may hold half, since each member adds to what is dropped.
_FEW_MEMBERS = 1000
_FAR_ABOVE_TAU = 200
# A given vector has no stored b, so its sample must be this much larger and finer.
_INSPECTION_FACTOR, _INSPECTION_EXTRA = 3, 100
_INSPECTION_DIVISOR = 30

# Slow modes are looked for in every small set, and in large ones once there is a sign of them.
_ALWAYS_RELAXED = 2500
_STIFF = 2.0
_STEEP = 1.6
_SLOW_MODE_TOLERANCE = 1e-5
# The heaviest determinants have about this many times the connections of new ones.
HEAVY_LINKS = 3


def _sample_size(size: int) -> int:
    """Columns for a noise of a few per cent, at a few per cent of the cost of the steps."""
    return int(np.clip(max(size // 1000, min(size // 100, 160)), 48, 1000))


def sampled_gains(work: Workspace, vectors: Expansion, energies: Reals) -> Reals:
    """G for vectors of known energies, from a sample alone and without H c."""
    engine = work.engine(vectors, energies)
    engine.compress(math.inf)
    cutoff = warm_tau(vectors, work) / _INSPECTION_DIVISOR
    columns = _INSPECTION_FACTOR * _sample_size(vectors.total_size()) + _INSPECTION_EXTRA
    sample = engine.sample(columns=columns, draws=_DRAWS_PER_COLUMN, cutoff=cutoff, seed=0)
    return np.add(sample.inner, sample.missed)


class Assessor:
    def __init__(
        self,
        engine: _core.Engine,
        work: Workspace,
        selector: Selector,
        model: ErrorModel,
        dimension: int,
    ) -> None:
        self._engine = engine
        self._work = work
        self._selector = selector
        self._dimension = dimension
        self.model = model
        # As of the last assessment: the stored part of G, and the coordinates updated until then.
        self.stored_gains = selector.gains
        self.columns = 0

    def relax_slow_modes(self, links_per_column: float) -> None:
        """Solves for the heaviest determinants together. Needs a sweep, and leaves one.

        Where states lie close, an error can be large although no single coordinate gains much, and
        small blocks remove it only slowly. One large block removes it at once. What that gains,
        against the sum of its coordinates' gains, tells whether the problem is of this kind.
        """
        before, model = self._engine.status(), self.model
        suspect = model.stiffness > _STIFF or model.slopes.max() > _STEEP
        if not suspect and before.size > _ALWAYS_RELAXED:
            return
        count = min(before.size, self._work.budget.largest_block(HEAVY_LINKS * links_per_column))
        expected = self._selector.inner_gains
        self._engine.relax(count=count, heaviest=True, tolerance=_SLOW_MODE_TOLERANCE)
        self._selector.sweep()
        gained = np.array(before.energies) - self._engine.status().energies
        model.stiffness = float(np.max(gained / (expected + 1e-13)))

    def assess(self, tau: float) -> None:
        """Needs a sweep of the present vectors."""
        status, gains, inner = (
            self._engine.status(),
            self._selector.gains,
            self._selector.inner_gains,
        )
        energies = np.array(status.energies)
        negligible = status.size <= _FEW_MEMBERS and gains.min() > _FAR_ABOVE_TAU * tau
        if status.size < self._dimension and tau > 0 and not negligible:
            missed = self._missed_gains(tau, 0)
            if status.size > _WORTH_RESAMPLING and self.model.is_surprised(
                energies, gains + missed
            ):
                for attempt in range(1, _RESAMPLES):
                    missed += self._missed_gains(tau, attempt)
                missed /= _RESAMPLES
            # Sampling noise must not cancel what is known to be there.
            gains = np.maximum(gains + missed, (gains + inner) / 4)
        unrelaxed = inner if self._work.settings.prescribed else np.zeros(len(gains))
        self.model.assess(energies, gains, unrelaxed)
        self.stored_gains, self.columns = self._selector.gains, status.columns

    def _missed_gains(self, tau: float, attempt: int) -> Reals:
        """What compression hides from the last sweep, by one sample."""
        size = self._engine.status().size
        error = max(self._work.settings.tolerance, self._selector.gains.min())
        residual = np.sqrt(error * self._work.hamiltonian.energy_scale / size)
        sample = self._engine.sample(
            columns=_sample_size(size),
            draws=_DRAWS_PER_COLUMN,
            cutoff=min(_CUTOFF_OF_TAU * tau, _CUTOFF_OF_RESIDUAL * residual),
            seed=len(self.model.assessments) + (attempt << 32),
        )
        return np.array(sample.missed)
