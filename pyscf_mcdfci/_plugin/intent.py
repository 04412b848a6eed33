"""Guesses at what PySCF means, where its solver interface does not say.

tests/plugin/test_intent.py holds the behaviour of PySCF that each one relies on.
"""

import inspect
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.lib import logger
from pyscf.mcscf import casci

from .._model.angular import LINEAR_GROUPS


def pyscf_frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("pyscf."):
            yield frame
        frame = frame.f_back


def calling_active_spaces() -> list[Any]:
    """The CASCI and CASSCF objects that are running, innermost first.

    PySCF does not tell a solver whom it serves, so they are looked for among its callers.
    """
    callers = (frame.f_locals.get("self") for frame in pyscf_frames())
    return [caller for caller in callers if isinstance(caller, casci.CASBase)]


def calling_log() -> logger.Logger | None:
    """The log of the innermost PySCF function that has one, for methods that are passed none."""
    logs = (frame.f_locals.get("log") for frame in pyscf_frames())
    return next((log for log in logs if isinstance(log, logger.Logger)), None)


def called_by_casscf() -> bool:
    """Whether the integrals differ from the last ones by a step of CASSCF's own."""
    return any("imacro" in frame.f_locals for frame in pyscf_frames())


def casscf_may_converge() -> bool:
    """Whether one-step CASSCF's orbital gradient lets it end with this solve."""
    for frame in pyscf_frames():
        names = frame.f_locals
        if names.get("norm_gorb0") is not None and names.get("conv_tol_grad") is not None:
            return bool(names["norm_gorb0"] < names["conv_tol_grad"])
    return True


def called_by_newton() -> bool:
    return any(f.f_globals["__name__"] == "pyscf.mcscf.newton_casscf" for f in pyscf_frames())


def integrals_come_from_casci(eri: Any) -> bool:
    """CASCI packs its integrals over orbital pairs, and CASSCF does not."""
    return getattr(eri, "ndim", None) == 2


def point_group(solver: Any) -> str | None:
    return str(solver.mol.groupname) if getattr(solver.mol, "symmetry", False) else None


def is_same_molecule(one: Any, other: Any) -> bool:
    return one is other or (
        one.nelec == other.nelec
        and gto.same_basis_set(one, other)
        and np.array_equal(one.atom_charges(), other.atom_charges())
        and np.array_equal(one.atom_coords(), other.atom_coords())
    )


class ScannerLabels:
    """Has a CASCI scanner label its orbitals again at each geometry.

    A scanner announces a geometry only by setting the solver's `mol`. It takes that geometry's own
    SCF orbitals, in whatever order they come, and labels them only while `orbsym` is empty. Any
    other caller that sets `mol` keeps the old labels.
    """

    orbsym: Any
    _released_orbsym: Any = None
    _serves_casci = False

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "orbsym":
            self._released_orbsym = None
        elif name == "mol" and getattr(self, "orbsym", None) is not None:
            working = getattr(self, "fcisolvers", [self])[0]
            if getattr(working, "_serves_casci", False) and self._can_be_relabelled():
                self.orbsym, self._released_orbsym = None, self.orbsym

    def _orbsym(self) -> Any:
        return self._released_orbsym if self.orbsym is None else self.orbsym

    def _can_be_relabelled(self) -> bool:
        """In a linear molecule, PySCF refuses orbitals that it cannot pair; its labels say so."""
        group = point_group(self)
        return (
            hasattr(self.orbsym, "degen_mapping") if group in LINEAR_GROUPS else group is not None
        )


class OfAllStates:
    """A result that `state_average_mix_` takes from its solvers together.

    PySCF's wrapper copies the attributes of the first solver once, and sets `converged` to
    numpy.all of a generator, which is always true.
    """

    def __init__(self, combine: Callable[[list[Any]], Any]) -> None:
        self._combine = combine

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, solver: Any, owner: type | None = None) -> Any:
        if solver is None:
            return self
        if "fcisolvers" not in vars(solver):
            return vars(solver).get(self._name)
        values = [getattr(each, self._name, None) for each in solver.fcisolvers]
        return None if any(value is None for value in values) else self._combine(values)

    def __set__(self, solver: Any, value: Any) -> None:
        vars(solver)[self._name] = value
