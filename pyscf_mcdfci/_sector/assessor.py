"""Measures the sum of gains G that the error estimate rests on: see trend.py.

A sweep gives the part of G in the stored b, and a sample of exact rows of H what compression hides.
"""

import math
from dataclasses import replace

import numpy as np

from .. import _core
from .._properties.spin import spin_square_matrix
from .._runtime.types import Reals
from .._vectors.expansion import Expansion
from .compression import warm_tau
from .estimate import ErrorModel
from .selection import Selector
from .trend import Point
from .workspace import Workspace

# Sampling. The sample follows terms of H c down to this share of a typical element of the
# residual, and of tau; smaller ones add noise and no sum.
_CUTOFF_OF_RESIDUAL = 0.04
_CUTOFF_OF_TAU = 1 / 4
_DRAWS_PER_COLUMN = 6
# Samples have heavy tails. They are repeated, up to a limit, until the standard error is this share
# of G; the second holds where the estimate is so near the tolerance that it may end the run.
_MOST_NOISE, _MOST_DECISIVE_NOISE = 0.1, 0.05
_DECISIVE_RANGE = 0.5, 1.1
_MOST_SAMPLES = 4
# While G is this many times tau, the stored b of a small set holds practically all of it. That of
# a large one may hold half, since each member adds to what is dropped.
_FEW_MEMBERS = 1000
_FAR_ABOVE_TAU = 200
# A given vector has no stored b, so its sample must be this much larger and finer.
_INSPECTION_FACTOR, _INSPECTION_EXTRA = 3, 100
_INSPECTION_DIVISOR = 30
# S^2 is measured on so many leading members, or on this share of them. That fits a sweep's memory.
SPIN_SIZE, _SPIN_DIVISOR = 50000, 5

# Slow modes are looked for in every small set, and in large ones once there is a sign of them.
_ALWAYS_RELAXED = 2500
_STIFF = 2.0
_STEEP = 2.0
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


def stored_vectors(
    engine: _core.Engine, like: Expansion, most: int | None, with_products: bool = False
) -> Expansion:
    """This rank's share of the engine's roots, over about the `most` leading basis functions."""
    size = engine.status().size
    count = size if most is None or most >= size else like.group.share(most)
    determinants, values, products = engine.store(most=count, with_products=with_products)
    return replace(like, determinants=determinants, values=values, products=products)


def spin_mixing(vectors: Expansion, threads: int) -> Reals:
    """About the weight of other spins in each column.

    It is the distance of <S^2> from the nearest S(S + 1) that the sector admits, over that between
    the two admitted values around it. Spin-flipped pairs admit only even S, or only odd.
    """
    squares = np.diag(spin_square_matrix(vectors, threads)) / (np.diag(vectors.gram()) + 1e-300)
    lowest = 1.0 if vectors.parity < 0 else abs(vectors.nelec[0] - vectors.nelec[1]) / 2
    step = 2 if vectors.parity else 1
    spins = np.sqrt(np.maximum(squares, 0) + 0.25) - 0.5
    below = lowest + step * np.maximum((spins - lowest) // step, 0)
    share = (squares - below * (below + 1)) / (step * (2 * below + step + 1))
    return np.asarray(np.minimum(np.abs(share), 1 - share))


class Assessor:
    def __init__(
        self,
        engine: _core.Engine,
        work: Workspace,
        selector: Selector,
        model: ErrorModel,
        dimension: int,
        blank: Expansion,
    ) -> None:
        self._blank = blank
        self._whole = engine.status().size == dimension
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
        largest = self._work.budget.largest_block(HEAVY_LINKS * links_per_column, len(model.trends))
        count = min(before.size, largest)
        expected = self._selector.inner_gains
        self._engine.relax(count=count, heaviest=True, tolerance=_SLOW_MODE_TOLERANCE)
        self._selector.sweep()
        gained = np.array(before.energies) - self._engine.status().energies
        model.stiffness = float(np.max(gained / (expected + 1e-13)))

    def assess(self, tau: float, most_samples: int = _MOST_SAMPLES) -> None:
        """Needs a sweep of the present vectors."""
        status = self._engine.status()
        gains, inner = self._selector.gains, self._selector.inner_gains
        noise = zeros = np.zeros(len(gains))
        negligible = status.size <= _FEW_MEMBERS and gains.min() > _FAR_ABOVE_TAU * tau
        if status.size < self._dimension and tau > 0 and not negligible:
            missed, noise = self._missed_gains(tau, most_samples)
            # Sampling noise must not cancel what is known to be there.
            gains = np.maximum(gains + missed, (gains + inner) / 4)
        numbers = status.energies, gains.tolist(), noise.tolist(), self._spin_mixing().tolist()
        self.model.assess(
            [Point(e, g, n, status.size, mixing) for e, g, n, mixing in zip(*numbers, strict=True)],
            unrelaxed=inner if self._work.settings.prescribed else zeros,
        )
        self.stored_gains, self.columns = self._selector.gains, status.columns

    def _missed_gains(self, tau: float, most_samples: int) -> tuple[Reals, Reals]:
        """What compression hides from the last sweep, and the standard error of that."""
        size, stored = self._engine.status().size, self._selector.gains
        tolerance = self._work.settings.tolerance
        residual = np.sqrt(
            max(tolerance, stored.min()) * self._work.hamiltonian.energy_scale / size
        )
        samples = []
        for attempt in range(most_samples):
            samples.append(
                self._engine.sample(
                    columns=_sample_size(size),
                    draws=_DRAWS_PER_COLUMN,
                    cutoff=min(_CUTOFF_OF_TAU * tau, _CUTOFF_OF_RESIDUAL * residual),
                    seed=len(self.model.trends[0].points) + (attempt << 32),
                )
            )
            missed = np.mean([sample.missed for sample in samples], axis=0)
            noise = np.sqrt(np.sum([s.missed_variance for s in samples], axis=0)) / len(samples)
            distance = self.model.slopes * (stored + missed) / tolerance
            decisive = (distance > _DECISIVE_RANGE[0]) & (distance < _DECISIVE_RANGE[1])
            allowed = np.where(decisive, _MOST_DECISIVE_NOISE, _MOST_NOISE)
            if np.all(noise <= allowed * (stored + missed)):
                break
        return missed, noise

    def _spin_mixing(self) -> Reals:
        """Zero where it cannot matter, or has no meaning."""
        trends = self.model.trends
        if self._whole or not self._work.problem.restricted or all(t.is_plain for t in trends):
            return np.zeros(len(trends))
        count = max(SPIN_SIZE, self._engine.status().size // _SPIN_DIVISOR)
        vectors = stored_vectors(self._engine, self._blank, count)
        return spin_mixing(vectors, self._work.settings.threads)
