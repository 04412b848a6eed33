"""Pure spin states of exchange-coupled clusters.

A short vector settles on a broken-symmetry state, a mixture of spins. A pure state needs every
coupling of the open shells, and no one of them gains anything alone. Under a penalty on S^2 they
enter together, and the orbitals change to suit them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._model.problem import Problem, space_shape
from .._model.target import SpinTarget, Target, make_spin_target
from .determinants import occupations, with_electrons
from .refiner import Refiner
from .trial import Trial

# Values of <S^2> - S(S + 1). Two pairs of broken bonds give nearly 2; one pair is made pure by the
# symmetry under spin flip.
BROKEN, NEARLY_PURE, PURE = 1.5, 0.3, 0.1
SEVERAL_OPEN_SHELLS = 4  # more than the spin needs
# Smaller spaces can be converged outright, without an assumption about their spin.
_LARGE_SPACE = 2e7
# Starts are raced with this share of the penalty. All of it would hide the broken-symmetry state
# that the pure one is made from.
_RACING_SHARE = 1 / 8


def with_lowest_spin(problem: Problem, target: Target) -> Target:
    return replace(target, spin=make_spin_target(problem, 0.0, None))


def for_racing(target: Target) -> Target:
    if target.spin is None or target.nroots > 1:
        return target
    return target.with_penalty(_RACING_SHARE * target.spin.penalty)


def is_large(problem: Problem) -> bool:
    return math.prod(space_shape(problem.norb, problem.nelec)) > _LARGE_SPACE


def is_pure_cluster(trial: Trial, problem: Problem) -> bool:
    """Whether it is one state of the wanted spin with coupled open shells, in the only sector."""
    target = trial.target
    if target.spin is None or target.nroots > 1 or not is_large(problem):
        return False
    named = 0 if target.orbsym is None or target.irrep is None else target.orbsym % 10
    if np.any(trial.labels != named) or target.axial is not None:
        return False
    return trial.spare_open_shells() >= SEVERAL_OPEN_SHELLS and trial.contamination() < NEARLY_PURE


def couplings(trial: Trial) -> int:
    """The number of determinants of its leading configuration."""
    alpha, beta = occupations(trial.parts[0].determinants[:1], trial.parts[0].norb)[0]
    return math.comb(int(np.count_nonzero(alpha != beta)), int(np.count_nonzero(alpha > beta)))


def of_higher_projection(refiner: Refiner, trial: Trial) -> Iterator[Trial]:
    """Seeds for its leading configuration with more of the spins up, and no penalty.

    The lowest broken-symmetry state has Ms = S of the ground state, as in the theorem of Lieb and
    Mattis (1962). So if all these lie higher, the ground state has the lowest spin.
    """
    part = trial.parts[0]
    electrons = occupations(part.determinants[:1], part.norb)[0].sum(axis=0)
    beta, alpha = sorted(part.nelec)
    for flips in range(1, beta - int(np.count_nonzero(electrons == 2)) + 1):
        nelec = alpha + flips, beta - flips
        target = replace(trial.target, spin=SpinTarget(nelec, 0.0, 0.0))
        seed = refiner.seeded(trial.name, trial.rotation, target, with_electrons(electrons, nelec))
        if seed is not None:
            yield seed
