"""Converges a point's mean field, by the usual remedies if need be."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf.lib import logger

from ..._runtime.types import Reals

# Enough to stop the occupations from flipping across the small gap of a stretched bond.
_LEVEL_SHIFT = 0.5
# PySCF's default is 50 cycles, and a level shift takes shorter steps.
_PATIENCE = 200


def converge(mf: Any, density: Reals | None, needed: bool) -> None:
    """Runs `mf` from `density`, then from a fresh guess, with a level shift and to second order.

    Unless convergence is `needed`, any orbitals will do in the end.
    """
    attempts: list[tuple[str, Callable[[], Any]]] = [
        ("a fresh guess", lambda: _fresh(mf, max_cycle=max(mf.max_cycle, _PATIENCE // 2))),
        ("a level shift", lambda: _fresh(mf, max_cycle=_PATIENCE, level_shift=_LEVEL_SHIFT)),
        ("second-order steps", lambda: _second_order(mf)),
    ]
    if density is not None:
        attempts.insert(0, ("a neighbour's density", lambda: mf.copy().run(density)))
    trouble = ""
    for remedy, attempt in attempts:
        try:
            _keep_if_better(mf, attempt())
        except (np.linalg.LinAlgError, ArithmeticError, RuntimeError, ValueError) as error:
            trouble = f" ({type(error).__name__}: {error})"
        if mf.converged:
            return
        logger.info(mf, "The scan's mean field did not converge with %s", remedy)
    if needed or mf.mo_coeff is None:
        raise RuntimeError(
            "the mean field did not converge, from a fresh guess, with a level shift or to second "
            f"order{trouble}, and the energy depends on its orbitals: add a geometry nearby"
        )


def _fresh(mf: Any, **settings: Any) -> Any:
    return mf.copy().set(mo_coeff=None, mo_occ=None, **settings).run()


def _second_order(mf: Any) -> Any:
    return mf.copy().newton().set(max_cycle=_PATIENCE // 2).run(mf.mo_coeff, mf.mo_occ)


def _keep_if_better(mf: Any, attempt: Any) -> None:
    if np.isfinite(attempt.e_tot) and (
        attempt.converged or mf.mo_coeff is None or attempt.e_tot < mf.e_tot
    ):
        for name in ("converged", "e_tot", "mo_coeff", "mo_energy", "mo_occ"):
            setattr(mf, name, getattr(attempt, name))
    mf._eri = attempt._eri
