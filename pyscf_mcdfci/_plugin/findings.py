"""The solver's last result: its attributes, and the corrections to it."""

from typing import Any

import numpy as np
from pyscf.lib import logger

from .._corrections.extrapolation import Extrapolation, extrapolate
from .._corrections.second_order import second_order
from .._runtime.progress import Record
from .._runtime.ranks import group_of
from .._runtime.stops import Stop
from .._runtime.types import Reals, per_root
from .._sector.workspace import Workspace, make_workspace
from .._vectors.sparse import SparseVector, is_share
from .configuration import Configuration
from .intent import (
    OfAllStates,
    point_group,
)
from .origins import mark_origin
from .result import Result
from .states import irreps, spin_squares


def _first_short_stop(reasons: list[str]) -> str:
    return next((reason for reason in reasons if reason != Stop.CONVERGED.value), reasons[0])


class Findings(Configuration):
    converged: Any = OfAllStates(all)
    error_estimate: Any = OfAllStates(np.hstack)
    stop_reason: Any = OfAllStates(_first_short_stop)
    ndet: Any = OfAllStates(sum)

    _last: Result | None
    _rotated: tuple[Reals, list[SparseVector]] | None  # new orbitals, and the roots in them
    _spin_squares: Reals | None = None
    _irreps: list[str | int | None] | None = None

    @property
    def spin_squares(self) -> Reals | None:
        """<S^2> of each root of the last result. None if there is none, or it is unrestricted."""
        if "fcisolvers" in vars(self):
            squares = [getattr(solver, "spin_squares", None) for solver in self.fcisolvers]
            return None if any(own is None for own in squares) else np.hstack(squares)  # type: ignore[arg-type]
        if self._spin_squares is None and self._last is not None:
            self._spin_squares = spin_squares(self._last, group_of(self.comm), self._threads())
        return self._spin_squares

    @property
    def irreps(self) -> list[str | int | None] | None:
        """The irrep of each root of the last result; None for a root that the labels do not fit."""
        if "fcisolvers" in vars(self):
            return [own for each in self.fcisolvers for own in getattr(each, "irreps", None) or ()]
        return self._irreps

    def pt2(self) -> float | Reals:
        """The Epstein-Nesbet correction to the last result, from the determinants that it lacks."""
        group = group_of(self.comm)
        with group.together():
            corrections = [
                result.corrections(
                    second_order(
                        self._workspace(result, False), result.states(group, False), result.sums
                    )
                )
                for result in self._finished("pt2")
            ]
        return per_root(np.hstack(corrections))

    def extrapolate(self) -> Extrapolation:
        """An estimate of the exact energy, with attributes `energy` and `uncertainty`."""
        group = group_of(self.comm)
        with group.together():
            fits = [
                extrapolate(self._workspace(result, True), result.states(group, True), result.sums)
                for result in self._finished("extrapolate")
            ]
        return Extrapolation(
            per_root(np.hstack([fit.energy for fit in fits])),
            per_root(np.hstack([fit.uncertainty for fit in fits])),
            tuple(points for fit in fits for points in fit.points),
        )

    def _finished(self, method: str) -> list[Result]:
        """The last result; under `state_average_mix_`, that of each solver."""
        solvers = vars(self).get("fcisolvers", [self])
        results = [getattr(solver, "_last", None) for solver in solvers]
        if not all(isinstance(solver, Findings) for solver in solvers):
            raise NotImplementedError(f"{method}() needs all mixed solvers to be MCDFCI")
        if any(result is None for result in results):
            raise RuntimeError(f"{method}() needs a result: call kernel() or run() first")
        return [result for result in results if result is not None]

    def _forget(self) -> None:
        self.converged = False
        self.eci: Any = None
        self.ci: Any = None
        self.error_estimate = self.stop_reason = self.ndet = None
        self.history: list[Record] = []
        self._last = None
        self._rotated = self._densities = self._spin_squares = self._irreps = None
        self._granted_memory = 0.0

    def _publish(self, result: Result, conv_tol: float, log: Any) -> None:
        mark_origin(result, self._threads())
        group = group_of(self.comm)
        self.norb, self.nelec = result.problem.norb, result.problem.nelec
        self.eci, self.ci = result.energy, result.ci
        self.error_estimate = per_root(result.errors)
        self.stop_reason = result.stop.value
        self.converged = result.stop is Stop.CONVERGED and result.conv_tol <= conv_tol
        self.ndet = result.history[-1].ndet
        self.history = result.history
        self._last, self._rotated, self._spin_squares = result, None, None
        self._irreps = irreps(result, group, point_group(self))
        # It takes all ranks, so it cannot wait until one of them asks.
        wanted = group.size > 1 or log.verbose >= logger.NOTE
        result.report(log, self.spin_squares if wanted else None, self._irreps)

    def _known_spin_square(self, fcivec: Any) -> float | None:
        """PySCF asks for it only on the ranks that log, which cannot compute it alone."""
        for solver in vars(self).get("fcisolvers", [self]):
            last, squares = (getattr(solver, name, None) for name in ("_last", "_spin_squares"))
            if last is not None and squares is not None and is_share(fcivec):
                for vector, square in zip(last.vectors, squares, strict=True):
                    if vector is fcivec:
                        return float(square)
        return None

    def _workspace(self, result: Result, penalised: bool) -> Workspace:
        problem, target = result.engine_question(group_of(self.comm))
        target = target if penalised else target.with_penalty(0.0)
        return make_workspace(problem, target, self._plain_settings(result), had_room=True)
