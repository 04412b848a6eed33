"""Makes the solvers of a point, and reads the point from them."""

import inspect
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyscf import symm
from pyscf.fci import addons, direct_spin0, direct_spin0_symm

from ..._plugin.solver import MCDFCI
from ..._runtime.checks import check_count, check_number, is_integer
from ..._runtime.ranks import group_of
from ..._runtime.settings import MAX_ROOTS
from .table import ScanPoint, one_or_tuple

# These change how long a point may take, not what it is. Only converged points are saved.
_INCIDENTAL = {"threads", "max_memory", "max_time", "max_steps", "verbose", "callback"}
# These belong to one geometry.
_NOT_CARRIED = {"mol", "mo", "orbsym", "chkfile"}
_OF_ANY_SOLVER = ("nroots", "spin", "wfnsym")


@dataclass(frozen=True)
class SolverRecipe:
    """Plain data, since PySCF's wrapped solvers cannot be pickled."""

    options: dict[str, Any]  # of MCDFCI
    fixed_spin: dict[str, Any] = field(default_factory=dict)  # the arguments of fix_spin_, if any

    @classmethod
    def like(cls, solver: Any, mol: Any) -> "SolverRecipe":
        """Asks for the states that `solver` asks for, with its options too if it is an MCDFCI."""
        parameters = inspect.signature(MCDFCI).parameters
        names = set(parameters) - _NOT_CARRIED if isinstance(solver, MCDFCI) else _OF_ANY_SOLVER
        defaults = {name: parameters[name].default for name in names}
        if not getattr(solver, "_memory_given", False):
            defaults["max_memory"] = solver.max_memory
        values = {name: getattr(solver, name, None) for name in names}
        options = {
            name: value
            for name, value in values.items()
            if value is not None and (np.ndim(value) or value != defaults[name])
        }
        if mol.symmetry and is_integer(options.get("wfnsym")):
            # An id would be misread where the point group is another.
            options["wfnsym"] = symm.irrep_id2name(mol.groupname, options["wfnsym"])
        fixed_spin = {}
        if getattr(solver, "ss_penalty", None):
            fixed_spin = {"shift": solver.ss_penalty, "ss": solver.ss_value}
        elif isinstance(solver, direct_spin0.FCISolver | direct_spin0_symm.FCISolver):
            fixed_spin = {"ss": 0}
        return cls(options, fixed_spin)

    @property
    def nroots(self) -> int:
        return int(self.options.get("nroots", 1))

    def updated(self, options: dict[str, Any], ss: float | None = None) -> "SolverRecipe":
        fixed_spin = self.fixed_spin if ss is None else self.fixed_spin | {"ss": ss}
        return replace(self, options=self.options | options, fixed_spin=fixed_spin)

    def check(self) -> None:
        """Raises what would otherwise make every point fail."""
        MCDFCI().set(**self.options)
        check_count("nroots", self.options.get("nroots", 1), most=MAX_ROOTS)
        if self.options.get("chkfile") is not None:
            raise NotImplementedError("scan saves its points to `folder`: drop chkfile")
        if group_of(self.options.get("comm")).size > 1:
            raise NotImplementedError(
                "scan spreads its points, not one point, over ranks: drop comm, and pass an "
                "mpi4py.futures.MPIPoolExecutor as executor"
            )
        if (ss := self.fixed_spin.get("ss")) is not None:
            check_number("ss", ss, zero_allowed=True)

    def question(self) -> dict[str, Any]:
        """All that decides the result."""
        options = {name: value for name, value in self.options.items() if name not in _INCIDENTAL}
        return options | ({"fix_spin": self.fixed_spin} if self.fixed_spin else {})

    def solver(self, *source: Any, **defaults: Any) -> Any:
        solver = MCDFCI(*source, **defaults | self.options)
        solver._any_irrep = solver.wfnsym is None
        return addons.fix_spin_(solver, **self.fixed_spin) if self.fixed_spin else solver


def read_point(solvers: list[Any], extrapolate: bool, roots: slice, shift: float = 0) -> ScanPoint:
    """`shift` is the part of the energy that the solvers do not see, such as a solvent's."""
    rows = [row for solver in solvers for row in _roots(solver, extrapolate, shift)][roots]
    energy, uncertainty, variational, square, irrep = map(one_or_tuple, zip(*rows, strict=True))
    stops = [solver.stop_reason for solver in solvers if solver.stop_reason != "converged"]
    ndet = max(solver.ndet or 0 for solver in solvers)
    stop = stops[0] if stops else "converged"
    return ScanPoint(energy, uncertainty, variational, ndet, stop, None, square, irrep)


def _roots(solver: Any, extrapolate: bool, shift: float) -> list[tuple[Any, ...]]:
    best, uncertainty = solver.eci, solver.error_estimate
    if extrapolate:
        exact = solver.extrapolate()
        best, uncertainty = exact.energy, exact.uncertainty
    numbers = (best + shift, uncertainty, solver.eci + shift, solver.spin_squares)
    columns = [np.ravel(column).tolist() for column in numbers]
    names = solver.irreps if solver.mol.symmetry else [None] * np.size(best)
    return list(zip(*columns, names, strict=True))
