"""What the driver of a scan needs from the calculation that it repeats."""

from dataclasses import dataclass
from typing import Any, Protocol

from .table import ScanPoint
from .transport import Track


@dataclass(frozen=True)
class Outcome:
    point: ScanPoint
    track: Track | None = None
    ci: Any = None  # over the active ones of the track's orbitals


class Method(Protocol):
    """It can be pickled, and no point changes it."""

    @property
    def nroots(self) -> int: ...

    @property
    def origin(self) -> Track | None:
        """The orbitals that the scan has to follow, or None if points do not depend on others."""

    def question(self) -> dict[str, Any]:
        """All that decides a point, beside its molecule."""

    def solve(self, mol: Any, track: Track | None, ci: Any, extrapolate: bool) -> Outcome:
        """From a neighbour's track and vector."""

    def follow(self, mol: Any, track: Track) -> Track:
        """The track at `mol`, from its mean field alone."""
