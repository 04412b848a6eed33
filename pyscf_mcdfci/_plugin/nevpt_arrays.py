"""The arrays that PySCF's NEVPT2 is handed, which speed up its sums and guard its denominators.

PySCF has no hook for either. But all its perturbers' energies come from the density matrices by
numpy.einsum, so a subclass of ndarray follows them to the place where they are summed.
"""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.mrpt import nevpt2

from .._corrections.nevpt import contract
from .._corrections.nevpt_intruders import find_intruders
from .._runtime.types import Reals

# Intruders whose squared norms add up to less are rounding errors, and not worth a warning.
_NOTICEABLE_NORM = 1e-11


@dataclass
class Guard:
    """Of one NEVPT2 calculation. `error` is that of `commutator_error`, once it is known."""

    log: Any
    error: float = np.inf

    def trusted(self, name: str, norms: Reals, h: Reals, gaps: Reals) -> Any:
        """The mask of the perturbers to sum. It reports any intruders."""
        found = find_intruders(norms, h, gaps, self.error, nevpt2.NUMERICAL_ZERO)
        for mask, kind, advice in (
            (
                found.false,
                "false",
                "They come from the truncation of the CI vector and are left out, which costs "
                "about that norm in hartree. Solve again with a smaller conv_tol",
            ),
            (
                found.true,
                "true",
                "The exact state has them too, so they are summed, but perturbation theory is "
                "unreliable here. Enlarge the active space",
            ),
        ):
            if (norm := norms[mask].sum()) > _NOTICEABLE_NORM:
                message = (
                    f"NEVPT2 has {np.count_nonzero(mask)} {kind} intruder state(s) in the class "
                    f"{name}, with denominators down to {found.denominators[mask].min():.3g} and a "
                    f"squared norm of {norm:.1e}. {advice}"
                )
                self.log.warn("%s", message)
                warnings.warn(message, RuntimeWarning, stacklevel=5)
        return ~found.false


class GuardedArray(np.ndarray[Any, Any]):
    """A density matrix, or anything that PySCF computes from one."""

    guard: Guard | None

    @classmethod
    def of(cls, array: Any, guard: Guard | None) -> "GuardedArray":
        view = np.asarray(array).view(cls)
        view.guard = guard
        return view

    def __array_finalize__(self, source: Any) -> None:
        self.guard = getattr(source, "guard", None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Sums come back as plain numbers."""
        return array[()].item() if array.ndim == 0 else self.of(array, self.guard)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func is np.einsum and isinstance(args[0], str) and not kwargs:
            # PySCF's own calls would run in plain loops: hours at 20 orbitals.
            return self.of(contract(args[0], *map(np.asarray, args[1:])), self.guard)
        return super().__array_function__(func, types, args, kwargs)

    def __abs__(self) -> Any:
        """`_norm_to_energy` sums the perturbers whose abs(norm) is not zero."""
        sizes = np.abs(np.asarray(self))
        frame: Any = inspect.currentframe()
        caller = frame.f_back
        if self.guard is None or caller.f_code is not nevpt2._norm_to_energy.__code__:
            return sizes
        norms, h, gaps = (np.asarray(caller.f_locals[name]) for name in ("norm", "h", "diff"))
        return sizes * self.guard.trusted(caller.f_back.f_code.co_name, norms, h, gaps)
