"""Picks one state from a calculation that has run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.mcscf import addons, casci

from .._model.problem import check_electrons
from .._plugin.request import listed_guesses
from .._plugin.solver import MCDFCI
from .._runtime.checks import check_count
from .._runtime.types import Electrons


@dataclass(frozen=True)
class Root:
    reader: MCDFCI  # with the threads and ranks of the calculation's solver
    ci: Any
    norb: int
    nelec: Electrons
    count: int  # of the calculation's roots


def root_of(mc: Any, root: int) -> Root:
    """`mc` is a CASCI or CASSCF object with any solver of PySCF's form, or an MCDFCI."""
    if not isinstance(mc, casci.CASBase | MCDFCI):
        raise TypeError(
            f"give a CASCI or CASSCF object or an MCDFCI solver, not {type(mc).__name__}"
        )
    if mc.ci is None:
        raise RuntimeError(f"this {type(mc).__name__} has no wave function yet: call run() first")
    if isinstance(mc, MCDFCI):
        solver, norb, nelec = mc, mc.norb, mc.nelec
    else:
        solver, norb, nelec = mc.fcisolver, mc.ncas, mc.nelecas
    if isinstance(solver, addons.StateAverageMixFCISolver):
        vectors = list(mc.ci)
        solvers = [each for each in solver.fcisolvers for _ in range(each.nroots)]
    else:
        vectors = listed_guesses(mc.ci, norb, check_electrons(nelec, solver.spin, norb))
        solvers = [solver] * len(vectors)
    check_count("root", root, least=0, most=len(vectors) - 1)
    solver = solvers[root]
    reader = MCDFCI(max_memory=np.inf, verbose=0)
    if isinstance(solver, MCDFCI):
        reader.set(threads=solver.threads, comm=solver.comm)
    electrons = check_electrons(nelec, solver.spin, norb)
    return Root(reader, vectors[root], int(norb), electrons, len(vectors))
