"""The unit of a problem's energies, for heuristics that must hold in hartree and on a lattice."""

import numpy as np

from .problem import Problem


def mean_repulsion(problem: Problem) -> float:
    pairs = np.arange(problem.norb) * (np.arange(problem.norb) + 3) // 2
    return float(np.abs(problem.eri[0][pairs * (pairs + 3) // 2]).mean())


def energy_scale(problem: Problem) -> float:
    """The mean (pp|pp), about 0.5 hartree in a molecule; without repulsion, a hopping."""
    one_body = problem.h1e[0]
    hopping = np.abs(one_body - np.diag(np.diag(one_body))).max()
    return float(max(mean_repulsion(problem), hopping / 2) or np.ptp(one_body) or 1.0)
