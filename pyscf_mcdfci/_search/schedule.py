"""The thresholds and block sizes that `conv_tol` implies."""

import math

import numpy as np

# tau is best about this far below the b of the weakest determinants still being admitted,
_BEST_MARGIN = 4.0
# and ranks them too coarsely below this.
_LEAST_MARGIN = 2.0
# A rebuild of b looks at most this far ahead in the error, so that a run that will be cut short
# does not fill its memory with entries that it never reaches.
_STAGE = 30.0
# Before the last stage it looks only this far ahead in tau, since the goal may be out of reach.
_EARLY_STAGE = 5.5
_LARGEST_BLOCK = 32768
_LINK_BYTES = 32
PAPER_BLOCK = 64
DRAWS_PER_COLUMN = 6


def rounded(tau: float) -> float:
    """Keeps differences in rounding, as between numbers of ranks, from moving a threshold."""
    return float(f"{tau:.2e}")


def first_tau(energy_scale: float) -> float:
    return rounded(5e-3 * energy_scale)


def paper_tau(conv_tol: float) -> float:
    return conv_tol / 100


def round_size(size: int) -> int:
    """Coordinates chosen in one sweep of b."""
    return max(128, min(size // 2, 4096), size // 4)


def block_size(size: int, links_per_column: float, most_bytes: float) -> int:
    """A share of the set, so that streaming its rows costs little for each column."""
    share = max(128, min(size // 4, 1024), size // 16)
    return min(share, largest_block(links_per_column, most_bytes))


def largest_block(links_per_column: float, most_bytes: float) -> int:
    return int(max(16, min(_LARGEST_BLOCK, most_bytes / (_LINK_BYTES * (links_per_column + 30)))))


def sample_size(size: int) -> int:
    return int(np.clip(max(size // 1000, min(size // 100, 160)), 48, 1000))


class TauSchedule:
    """Lowers tau in a few large stages, since each one means rebuilding b."""

    def __init__(self) -> None:
        self._trail: list[tuple[float, float]] = []

    def next_tau(self, tau: float, frontier: float, error: float, goal: float) -> float | None:
        """A new tau if `frontier`, the b of the weakest coordinates chosen, calls for one."""
        self._trail.append((error, frontier))
        if frontier >= _LEAST_MARGIN * tau:
            return None
        distance = max(error / goal, 1.0)
        reach = distance / _STAGE ** max(math.ceil(math.log(distance, _STAGE)) - 1, 0)
        ahead = reach ** self._exponent()
        if distance > _STAGE:
            ahead = min(max(ahead, 3.0 ** self._exponent()), _EARLY_STAGE)
        return min(frontier / ahead / _BEST_MARGIN, tau / 2)

    def _exponent(self) -> float:
        """The frontier falls as a power of the error: 1/2 in a finite space, nearly 1 otherwise."""
        error, frontier = self._trail[-1]
        for earlier_error, earlier_frontier in reversed(self._trail):
            if earlier_error > 5 * error > 0 and frontier > 0:
                power = math.log(earlier_frontier / frontier) / math.log(earlier_error / error)
                return min(max(power, 0.5), 0.9)
        return 0.8
