"""Full CI over a list of geometries, with error bars."""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any, overload

import numpy as np
from pyscf import scf
from pyscf.lib import logger

from .._plugin.solver import MCDFCI
from .._runtime.ranks import group_of
from .._runtime.types import Reals

POINT_FORMAT_VERSION = 1
# These change how long a point may take, not what it is. Only converged points are saved.
_INCIDENTAL = {"threads", "max_memory", "max_time", "max_steps", "verbose", "callback"}


@dataclass(frozen=True)
class ScanPoint:
    """`energy` and `uncertainty` are extrapolated, unless the scan was told not to."""

    energy: float = math.nan
    uncertainty: float = math.nan
    variational: float = math.nan
    ndet: int = 0
    stop_reason: str | None = None
    failure: str | None = None  # what was raised, if the point has no result


class ScanTable(Sequence[ScanPoint]):
    """The points of a scan, in the order of its geometries. Printing it gives a table."""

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
        """NaN where a point failed."""
        return np.array([point.energy for point in self])

    @property
    def uncertainties(self) -> Reals:
        return np.array([point.uncertainty for point in self])

    def __str__(self) -> str:
        rows = [
            f"{index:5d} {point.energy:16.8f} {point.uncertainty:12.1e} {point.variational:16.8f} "
            f"{point.ndet:13d}  {point.failure or point.stop_reason}"
            for index, point in enumerate(self)
        ]
        return "\n".join(
            ["point           energy  uncertainty      variational  determinants", *rows]
        )


def scan(
    mol: Any,
    geometries: Iterable[Any],
    *,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    extrapolate: bool = True,
    **options: Any,
) -> ScanTable:
    """The lowest state of `mol` at each geometry, in restricted Hartree-Fock orbitals.

    A geometry is what `mol.set_geom_` takes, in the molecule's unit; `options` go to MCDFCI. Points
    run in turn, each from the last one's result, or else independently on `executor`. Converged
    points are saved in `folder` as they come, and a later scan takes them from there.
    """
    MCDFCI().set(**options)  # a mistyped option raises here, not at every point
    if options.get("nroots", 1) != 1 or options.get("chkfile") is not None:
        raise NotImplementedError(
            "scan follows one state, and saves to `folder`: drop nroots and chkfile"
        )
    if group_of(options.get("comm")).size > 1:
        raise NotImplementedError(
            "scan spreads its points, not one point, over ranks: drop comm, and pass an "
            "mpi4py.futures.MPIPoolExecutor as executor"
        )
    molecules = [mol.set_geom_(geometry, inplace=False) for geometry in geometries]
    paths = [None if folder is None else _path(folder, m, extrapolate, options) for m in molecules]
    points = {i: saved for i, path in enumerate(paths) if path and (saved := _load(path))}
    waiting = {i: molecule for i, molecule in enumerate(molecules) if i not in points}
    if executor is None:
        finished = _in_turn(waiting, extrapolate, options)
    else:
        finished = _side_by_side(executor, waiting, extrapolate, options)
    for index, point in finished:
        points[index] = point
        try:
            if (path := paths[index]) and point.stop_reason == "converged":
                _save(path, point)
        except OSError as error:
            logger.warn(mol, "Scan point %d could not be saved: %s", index, error)
        if point.failure is not None:
            logger.warn(mol, "Scan point %d failed: %s", index, point.failure)
    return ScanTable(points[index] for index in range(len(molecules)))


def _solve(
    mol: Any, extrapolate: bool, options: dict[str, Any], dm0: Any = None, ci0: Any = None
) -> tuple[ScanPoint, Any, Any]:
    """The point, and the density and the vector for the next one to start from."""
    mf = scf.RHF(mol)
    mf.kernel(dm0)  # full CI does not need it converged, unless orbitals are frozen
    if not mf.converged and options.get("frozen") is not None:
        raise RuntimeError("the mean field did not converge, so the frozen orbitals are arbitrary")
    solver = MCDFCI(mf, **{"dense_limit": 0, **options})
    energy, ci = solver.kernel(ci0=None if solver.natural_orbitals else ci0)
    point = ScanPoint(
        energy,
        float(np.max(solver.error_estimate or 0)),
        energy,
        solver.ndet or 0,
        solver.stop_reason,
    )
    if extrapolate:
        exact = solver.extrapolate()
        point = replace(point, energy=float(exact.energy), uncertainty=float(exact.uncertainty))
    return point, mf.make_rdm1(), ci


def _solve_alone(mol: Any, extrapolate: bool, options: dict[str, Any]) -> ScanPoint:
    return _solve(mol, extrapolate, options)[0]


def _failed(error: BaseException) -> ScanPoint:
    return ScanPoint(failure=f"{type(error).__name__}: {error}")


def _in_turn(
    molecules: dict[int, Any], extrapolate: bool, options: dict[str, Any]
) -> Iterator[tuple[int, ScanPoint]]:
    start: list[Any] = []
    for index, mol in molecules.items():
        try:
            point, *start = _solve(mol, extrapolate, options, *start)
        except Exception as error:  # one bad geometry must not cost the others
            point, start = _failed(error), []
        yield index, point


def _side_by_side(
    executor: Executor, molecules: dict[int, Any], extrapolate: bool, options: dict[str, Any]
) -> Iterator[tuple[int, ScanPoint]]:
    # Callbacks rather than as_completed, which only takes the standard library's own futures.
    done: SimpleQueue[tuple[int, Any]] = SimpleQueue()
    for index, mol in molecules.items():
        future = executor.submit(_solve_alone, mol, extrapolate, options)
        future.add_done_callback(lambda finished, index=index: done.put((index, finished)))  # type: ignore[misc]
    for _ in molecules:
        index, future = done.get()
        try:
            point = future.result()
        except Exception as error:
            point = _failed(error)
        yield index, point


def _path(folder: Any, mol: Any, extrapolate: bool, options: dict[str, Any]) -> Path:
    """A name that depends on all that decides the point, so that no other one is taken for it."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    question = [
        [mol.atom_symbol(atom) for atom in range(mol.natm)],
        (mol.atom_coords().round(9) + 0.0).tolist(),
        [mol._basis, mol._ecp, mol._pseudo, mol.nucmod, mol.cart, mol.charge, mol.spin],
        mol.groupname if mol.symmetry else None,
        extrapolate,
        {name: value for name, value in options.items() if name not in _INCIDENTAL},
    ]
    text = json.dumps(question, sort_keys=True, default=lambda value: np.asarray(value).tolist())
    return Path(folder, f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.json")


def _save(path: Path, point: ScanPoint) -> None:
    partial = path.with_suffix(".part")
    partial.write_text(json.dumps({"version": POINT_FORMAT_VERSION, **asdict(point)}))
    partial.replace(path)


def _load(path: Path) -> ScanPoint | None:
    """None for a point that is missing or damaged, and so has to be computed."""
    try:
        saved = json.loads(path.read_text())
        version = saved.pop("version")
        if version <= POINT_FORMAT_VERSION:
            return ScanPoint(**saved)
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None
    raise ValueError(
        f"{path} has the newer format {version}: upgrade pyscf-mcdfci, or use another folder"
    )
