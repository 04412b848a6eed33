"""Guesses at what PySCF means, where its solver interface does not say.

tests/plugin/test_intent.py holds the behaviour of PySCF that each one relies on.
"""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

from pyscf.mcscf import casci

from .._model.angular import LINEAR_GROUPS


def _pyscf_frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("pyscf."):
            yield frame
        frame = frame.f_back


def calling_active_spaces() -> list[Any]:
    """The CASCI and CASSCF objects that are running, innermost first.

    PySCF does not tell a solver whom it serves, so they are looked for among its callers.
    """
    callers = (frame.f_locals.get("self") for frame in _pyscf_frames())
    return [caller for caller in callers if isinstance(caller, casci.CASBase)]


def called_by_newton() -> bool:
    return any(f.f_globals["__name__"] == "pyscf.mcscf.newton_casscf" for f in _pyscf_frames())


def integrals_come_from_casci(eri: Any) -> bool:
    """CASCI packs its integrals over orbital pairs, and CASSCF does not."""
    return getattr(eri, "ndim", None) == 2


def point_group(solver: Any) -> str | None:
    return str(solver.mol.groupname) if getattr(solver.mol, "symmetry", False) else None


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
