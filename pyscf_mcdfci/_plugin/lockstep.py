"""Keeps PySCF's CASCI and CASSCF in step when every rank runs its own copy.

The solver takes rank 0's integrals, so its vectors are in rank 0's orbitals. Another rank's may
differ in sign or rounding; left alone it would take other orbital steps, and more or fewer of them.
So the object that calls the solver gets a subclass in which rank 0 takes those steps for all. It
has its own class again when its run ends, however that is.
"""

import contextlib
import threading
import traceback
import weakref
from collections.abc import Iterator
from typing import Any

from pyscf import lib
from pyscf.mcscf import mc1step

from .._runtime.ranks import Group, group_of
from .intent import called_by_newton, calling_active_spaces

_RESULTS = ("e_tot", "e_cas", "mo_coeff", "mo_energy", "mo_occ", "converged")
_DENSITIES_WANTED = "densities"

# The objects that have the subclass, and the thread that runs each.
_running: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def keep_callers_in_step() -> None:
    if called_by_newton():
        raise NotImplementedError(
            "newton() cannot be kept in step over the ranks of comm: use plain CASSCF"
        )
    for caller in calling_active_spaces():
        if not isinstance(caller, _InStep):
            _running[caller] = threading.get_ident()
            lib.set_class(caller, (_InStep, type(caller)))
            caller._ranks.on_failure(_release_own_callers)


def _release(caller: Any) -> None:
    _running.pop(caller, None)
    if issubclass(type(caller), _InStep):
        caller.__class__ = lib.drop_class(type(caller), _InStep)


def _release_own_callers() -> None:
    for caller, thread in list(_running.items()):
        if thread == threading.get_ident():
            _release(caller)


def _inside_pyscf() -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module.startswith("pyscf.") for module in modules)


class _InStep:
    __name_mixin__ = "InStep"
    fcisolver: Any
    ncas: int
    nelecas: Any

    def __getattribute__(self, name: str) -> Any:
        """A run that PySCF or a callback ends by raising goes unnoticed until the next use."""
        thread = threading.get_ident()
        if _running.get(self, thread) == thread and not _inside_pyscf():
            _release(self)
            return getattr(self, name)
        return super().__getattribute__(name)

    @property
    def _ranks(self) -> Group:
        solver = getattr(self.fcisolver, "fcisolvers", [self.fcisolver])[0]
        return group_of(getattr(solver, "comm", None))

    def rotate_orb_cc(self, mo: Any, fcivec: Any, *args: Any, **kwargs: Any) -> Iterator[Any]:
        """Rank 0 may ask for the vector within a step, for density matrices that need all ranks."""
        ranks = self._ranks

        def announced_vector() -> Any:
            if isinstance(self, mc1step.CASSCF):  # the unrestricted class makes no use of it
                ranks.from_leader(lambda: _DENSITIES_WANTED)
            return fcivec()

        steps = super().rotate_orb_cc(mo, announced_vector, *args, **kwargs)  # type: ignore[misc]
        with contextlib.closing(steps):
            while True:
                with ranks.together():
                    while (step := ranks.from_leader(lambda: next(steps, ()))) == _DENSITIES_WANTED:
                        self.fcisolver.make_rdm12(fcivec(), self.ncas, self.nelecas)
                if not step:
                    return
                yield step

    def rotate_mo(self, *args: Any, **kwargs: Any) -> Any:
        rotate = super().rotate_mo  # type: ignore[misc]
        return self._ranks.from_leader(lambda: rotate(*args, **kwargs))

    def casci(self, *args: Any, **kwargs: Any) -> Any:
        e_tot, e_cas, *rest = super().casci(*args, **kwargs)  # type: ignore[misc]
        return *self._ranks.from_leader(lambda: (e_tot, e_cas)), *rest

    def _finalize(self) -> Any:
        results = self._ranks.from_leader(
            lambda: {name: getattr(self, name) for name in _RESULTS if hasattr(self, name)}
        )
        for name, value in results.items():
            setattr(self, name, value)
        finalize = super()._finalize  # type: ignore[misc]
        _release(self)
        return finalize()
