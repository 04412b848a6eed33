"""The two sets of rules for a step: the paper's, and the tuned ones.

docs/method.md sets them side by side. The user's `block_size` and `tau` override either.
"""

import math
from dataclasses import dataclass

from .. import _core
from .._runtime.settings import Settings

# Sizes of rounds and blocks. Below the least, a call of the core costs more than its work. Early
# on they are a large share of the set, up to a cap, to get past the small sizes quickly. Later a
# round is a quarter, so that its ranking is still fresh at its end, and a block a sixteenth, so
# that streaming the set costs little for each column.
_LEAST_BATCH = 128
_EARLY_ROUND, _ROUND_DIVISOR = 4096, 4
_EARLY_BLOCK, _BLOCK_DIVISOR = 1024, 16
# A block is solved until this share of its gain is left. Up to _REFINED_BLOCK, that would save
# nothing, so it is solved to rounding and refined in quad precision.
_BLOCK_TOLERANCE = 1e-3
_REFINED_BLOCK = 32
# A queue of n + 1/5 blocks or more is cut into n + 1 equal ones, which leaves no small remainder.
_BLOCK_ROUNDING = 0.3
# The first tau, in units of the larger off-diagonal elements: it ranks a few thousand determinants.
FIRST_TAU = 5e-3
# All coordinates too weak to be listed add up to this share of the tolerance.
_UNLISTED_SHARE = 1e-4


def rounded(tau: float) -> float:
    """Keeps differences in rounding, as between numbers of ranks, from moving a threshold."""
    return float(f"{tau:.2e}")


def round_size(size: int) -> int:
    """Coordinates chosen in one sweep of b, for a set of `size`."""
    return max(_LEAST_BATCH, min(size // 2, _EARLY_ROUND), size // _ROUND_DIVISOR)


def tuned_block_size(size: int) -> int:
    return max(_LEAST_BATCH, min(size // _ROUND_DIVISOR, _EARLY_BLOCK), size // _BLOCK_DIVISOR)


@dataclass(frozen=True)
class TunedRules:
    settings: Settings
    in_core = _core.StepRules(score_by_gradient=False, choose_nearby=False, exact_once_stored=False)
    # A revisit has more connections than a new determinant, and must gain more to be worth it.
    revisit_weight = 0.8
    follows_frontier = True  # tau falls with the weakest coordinates admitted
    moves_pairs = True  # a coordinate is a spin-flipped pair

    def first_tau(self, energy_scale: float) -> float:
        return rounded(FIRST_TAU * energy_scale)

    def block_size(self, size: int, largest: int) -> int:
        """k, for a set of `size`, where memory allows `largest`."""
        return self.settings.block_size or min(tuned_block_size(size), largest)

    def next_block(self, block: int, queued: int) -> tuple[int, float]:
        """The size of the next steps, and the share of their gain that they may leave."""
        if self.settings.block_size is None:
            block = math.ceil(queued / max(1, round(queued / block + _BLOCK_ROUNDING)))
        return block, 0.0 if block <= _REFINED_BLOCK else _BLOCK_TOLERANCE

    def sweep_size(self, wanted: int, block: int, queued: int) -> int:
        """How many coordinates a sweep of b is to queue."""
        return wanted

    def least_score(self, slope: float, size: int, crowding: float) -> float:
        """Of coordinates worth listing. `crowding` is the score that memory asks for."""
        return max(_UNLISTED_SHARE * self.settings.tolerance / slope / size, crowding)


@dataclass(frozen=True)
class PaperRules:
    """The algorithm of the paper, with its k = 64."""

    settings: Settings
    in_core = _core.StepRules(score_by_gradient=True, choose_nearby=True, exact_once_stored=True)
    revisit_weight = 1.0
    follows_frontier = False
    moves_pairs = False

    def first_tau(self, energy_scale: float) -> float:
        return self.settings.tolerance / 100

    def block_size(self, size: int, largest: int) -> int:
        return self.settings.block_size or 64

    def next_block(self, block: int, queued: int) -> tuple[int, float]:
        return block, 0.0

    def sweep_size(self, wanted: int, block: int, queued: int) -> int:
        return 0 if queued else block  # it finds its own next block, once it has a first

    def least_score(self, slope: float, size: int, crowding: float) -> float:
        return 0.0


Rules = TunedRules | PaperRules


def rules_for(settings: Settings) -> Rules:
    return PaperRules(settings) if settings.scheme == "paper" else TunedRules(settings)
