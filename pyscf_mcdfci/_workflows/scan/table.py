"""What a scan returns."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from ..._runtime.types import Reals

_HEADER = "           energy  uncertainty      variational     S^2  irrep  determinants"


@dataclass(frozen=True)
class ScanPoint:
    """`energy` and `uncertainty` are extrapolated, unless the scan was told not to.

    With several roots, all but `ndet`, `stop_reason` and `failure` are tuples over the roots.
    """

    energy: float | tuple[float, ...] = math.nan
    uncertainty: float | tuple[float, ...] = math.nan
    variational: float | tuple[float, ...] = math.nan
    ndet: int = 0
    stop_reason: str | None = None
    failure: str | None = None  # what was raised, if the point has no result
    spin_square: float | tuple[float, ...] | None = None
    irrep: str | tuple[str | None, ...] | None = None  # None without symmetry


def one_or_tuple(values: Sequence[Any]) -> Any:
    return values[0] if len(values) == 1 else tuple(values)


def failed_point(error: BaseException, nroots: int) -> ScanPoint:
    missing = one_or_tuple([math.nan] * nroots)
    return ScanPoint(missing, missing, missing, failure=f"{type(error).__name__}: {error}")


class ScanTable(Sequence[ScanPoint]):
    """The points of a scan, in the order of its geometries. Printing it gives a table.

    Its arrays have the shape (points,), or (points, roots) for several, with NaN where a point
    failed.
    """

    def __init__(self, points: Iterable[ScanPoint]) -> None:
        self._points = tuple(points)

    @overload
    def __getitem__(self, index: int) -> ScanPoint: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[ScanPoint]: ...
    def __getitem__(self, index: int | slice) -> ScanPoint | Sequence[ScanPoint]:
        return self._points[index]

    def __len__(self) -> int:
        return len(self._points)

    @property
    def energies(self) -> Reals:
        return self._column("energy", float)

    @property
    def uncertainties(self) -> Reals:
        return self._column("uncertainty", float)

    @property
    def gaps(self) -> Reals:
        """Each further root's energy above the first: shape (points, roots - 1)."""
        energies = self._roots("energy")
        return energies[:, 1:] - energies[:, :1]

    @property
    def gap_uncertainties(self) -> Reals:
        """The two roots' uncertainties, added in quadrature."""
        uncertainties = self._roots("uncertainty")
        return np.asarray(np.hypot(uncertainties[:, 1:], uncertainties[:, :1]))

    @property
    def spin_squares(self) -> Reals:
        return self._column("spin_square", float)

    @property
    def irreps(self) -> np.ndarray[Any, Any]:
        """Names, or None where there is none."""
        return self._column("irrep", object)

    def __str__(self) -> str:
        several = self.energies.ndim == 2
        rows = [row for index, point in enumerate(self) for row in _rows(index, point, several)]
        return "\n".join([("point root" if several else "point") + _HEADER, *rows])

    def _roots(self, field: str) -> Reals:
        return np.array([_by_root(point, field) for point in self], dtype=float, ndmin=2)

    def _column(self, field: str, dtype: type) -> np.ndarray[Any, Any]:
        return np.array([one_or_tuple(_by_root(point, field)) for point in self], dtype=dtype)


def _by_root(point: ScanPoint, field: str) -> tuple[Any, ...]:
    value = getattr(point, field)
    return tuple(value) if np.ndim(value) else (value,) * np.size(point.energy)


def _rows(index: int, point: ScanPoint, several: bool) -> Iterator[str]:
    fields = "energy", "uncertainty", "variational", "spin_square", "irrep"
    roots = zip(*(_by_root(point, field) for field in fields), strict=True)
    for root, (energy, uncertainty, variational, square, irrep) in enumerate(roots):
        place = f"{index:5d} {root:4d}" if several else f"{index:5d}"
        spin = "-" if square is None else f"{abs(square):.4f}"
        yield (
            f"{place} {energy:16.8f} {uncertainty:12.1e} {variational:16.8f} {spin:>7} "
            f"{irrep or '-':>6} {point.ndet:13d}  {point.failure or point.stop_reason}"
        )
