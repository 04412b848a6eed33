"""What the choice of state asks of the solver of one symmetry sector."""

from dataclasses import dataclass
from typing import Protocol

from .._runtime.stops import Stop
from .._runtime.types import Reals
from .._vectors.expansion import Expansion


@dataclass(frozen=True)
class Forecast:
    """Where a sector's roots are heading, as of the last estimate of their errors.

    Energies lack the workspace's constant. Arrays have one element for each root.
    """

    limits: Reals  # the estimated exact energies
    errors: Reals
    slopes: Reals  # of the errors against the second-order energies
    estimates: int  # how many were made so far
    # How far the highest root was from its limit at first. Roots that are not followed still are.
    roughness: float
    # For each earlier estimate: its size, and by what factor it has since proved too small.
    underestimates: tuple[tuple[float, float], ...] = ()
    stiffness: float = 1.0  # see ErrorModel
    residuals: Reals | None = None  # the exact norms |(H - E) c|, from a solver that has them
    doubt: str | None = None  # why the errors were widened, in words for the log
    # For each root, rows (energy, sum of gains G, its standard error) of the estimates so far.
    trends: tuple[Reals, ...] = ()
    doubted: tuple[bool, ...] = ()  # roots whose trend cannot be trusted yet


class SectorSolver(Protocol):
    """Holds orthonormal Ritz vectors, by ascending energy. All ranks make the same calls."""

    @property
    def roots(self) -> int: ...

    @property
    def dimension(self) -> int:
        """The number of basis functions in the sector."""

    @property
    def size(self) -> int:
        """The number of basis functions in the vectors."""

    @property
    def determinants(self) -> int: ...

    @property
    def whole(self) -> bool:
        """Whether one step solves the sector."""

    @property
    def steps(self) -> int: ...

    @property
    def energies(self) -> Reals:
        """The exact Rayleigh quotients of the present vectors."""

    @property
    def errors(self) -> Reals:
        """Of the present vectors."""

    @property
    def forecast(self) -> Forecast:
        """The same object until the errors are estimated again."""

    @property
    def obstacle(self) -> Stop | None:
        """Set once no step can help any more."""

    def advance(self, goals: Reals, most_steps: int, most_seconds: float) -> None:
        """A few steps toward the errors `goals`. Raises TimeoutError if time runs out in one.

        After any exception the properties and `vectors` still give the last whole step.
        """

    def polish(self) -> None:
        """Converges to rounding where that is nearly free, as pyscf.fci does."""

    def vectors(self, most: int | None = None, with_products: bool = False) -> Expansion:
        """This rank's share, over about the `most` leading basis functions."""

    def narrowed(self, roots: int) -> "SectorSolver":
        """Goes on with the lowest roots alone, and uses this solver up."""

    def widened(self, start: Expansion, seeded: int) -> "SectorSolver":
        """Goes on from `start`, which adds columns over this rank's first `seeded` rows."""

    def release(self) -> None:
        """Frees all that the properties and `vectors` do not need."""
