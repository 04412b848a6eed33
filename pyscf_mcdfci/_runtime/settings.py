"""The options of one calculation, checked and with the defaults filled in."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .checks import check_count, check_number
from .ranks import ALONE, Group
from .types import Reals

MAX_ROOTS = 256
_MAX_THREADS = 1024
_SMALL_SPACE = 2e7
# Energies are doubles, so tighter tolerances cannot be told from rounding.
_LEAST_TOLERANCE = 1e-13


class Orbitals(enum.Enum):
    GIVEN = "given"
    OPTIMISED = "optimised"
    # For a dense ci, whose reader cannot tell: whichever is faster, or the optimised ones unless
    # the dense solver will do the work, which gains nothing from them.
    FASTER = "faster"
    OPTIMISED_IF_SPARSE = "optimised if sparse"


@dataclass(frozen=True)
class Settings:
    conv_tol: float
    threads: int
    max_memory: float  # MB, for the whole process of one rank
    scheme: str = "tuned"
    block_size: int | None = None
    tau: float | None = None
    step_tol: float | None = None
    max_steps: int | None = None
    max_time: float | None = None
    callback: Callable[[Any], object] | None = None
    group: Group = ALONE
    orbitals: Orbitals | Reals = Orbitals.GIVEN  # or the rotation to solve in
    fixed_space: bool = False

    def __post_init__(self) -> None:
        check_number("conv_tol", self.conv_tol)
        check_number("max_memory", self.max_memory)
        check_count("threads", self.threads, most=_MAX_THREADS)
        if self.scheme not in ("tuned", "paper"):
            raise ValueError(f"scheme={self.scheme!r}: choose 'tuned' or 'paper'")
        if self.block_size is not None:
            check_count("block_size", self.block_size)
        if self.max_steps is not None:
            check_count("max_steps", self.max_steps, least=0)
        for name in ("tau", "step_tol", "max_time"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), zero_allowed=True)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback={self.callback!r}: give a function of one history record")

    @property
    def tolerance(self) -> float:
        return max(self.conv_tol, _LEAST_TOLERANCE)

    @property
    def prescribed(self) -> bool:
        """Whether the user has set the rules of the steps, which must then hold from the first."""
        return self.scheme == "paper" or self.block_size is not None or self.tau is not None

    def automatic(self) -> "Settings":
        return replace(self, scheme="tuned", block_size=None, tau=None, step_tol=None)


def default_tolerance(space_size: int) -> float:
    return 1e-8 if space_size <= _SMALL_SPACE else 1e-4
