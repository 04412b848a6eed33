"""Orbitals from the integrals alone: mean fields and localisation."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyscf import lib
from pyscf.scf.hf import dot_eri_dm

from .._model.problem import Problem
from .._runtime.types import Integers, Reals
from .algebra import dot, eigenpairs, exponential, product, random_rotation, same_class
from .integrals import RotatingIntegrals
from .quasi_newton import descend

# These are starts for an optimisation, and need not be converged.
_MEAN_FIELD_STEPS, _SELF_CONSISTENT = 25, 0.01
_LOCALISING_STEPS, _LOCALISED = 40, 1e-4  # the share of the sum that a step must gain
# The share of the new density in each mean-field step; more would let the charge slosh.
_MIXING = 0.5
# Symmetric orbitals are a saddle point of the localisation, which a nudge by this angle leaves.
_NUDGE = 0.2
_LEAST_CURVATURE = 0.1  # of an angle in the localisation, as a share of the mean


class MeanField(NamedTuple):
    densities: Reals  # of the two spins, of shape (2, norb, norb)
    energy: float  # without the constant
    fock_builds: int


def mean_field(problem: Problem, guesses: Sequence[Reals], classes: Integers) -> MeanField:
    """Damped Hartree-Fock steps from the lowest of some pairs of densities.

    Equal densities of equal spins stay restricted. E = sum_s tr[D_s (h + F_s)] / 2.
    """

    def energy(densities: Reals, focks: Reals) -> float:
        return dot(densities, focks + problem.h1e[0]) / 2

    starts = [(densities, _focks(problem, densities)) for densities in guesses]
    densities, focks = min(starts, key=lambda start: energy(*start))
    for step in itertools.count(1):
        pairs = zip(focks, problem.nelec, strict=True)
        filled = np.array([_lowest_density(fock, count, classes) for fock, count in pairs])
        if step == _MEAN_FIELD_STEPS or np.abs(filled - densities).max() < _SELF_CONSISTENT:
            break
        densities = densities + _MIXING * (filled - densities)
        focks = _focks(problem, densities)
    return MeanField(filled, energy(densities, focks), step + len(guesses))


def core_guess(problem: Problem, classes: Integers) -> Reals:
    return np.array([_lowest_density(problem.h1e[0], count, classes) for count in problem.nelec])


def _focks(problem: Problem, densities: Reals) -> Reals:
    """F_s = h + J[D_a + D_b] - K[D_s]."""
    with lib.with_omp_threads(1):  # the order of its sums varies with the threads
        coulomb, exchange = dot_eri_dm(problem.eri[0], densities, hermi=1)
    return np.asarray(problem.h1e[0] + coulomb.sum(axis=0) - exchange)


def _lowest_density(fock: Reals, electrons: int, classes: Integers) -> Reals:
    levels, orbitals = eigenpairs((fock + fock.T) / 2, classes)
    occupied = orbitals[:, np.argsort(levels, kind="stable")[:electrons]]
    return product(occupied, occupied.T)


def localised(
    integrals: RotatingIntegrals, rotation: Reals, classes: Integers, seed: int
) -> tuple[Reals, int]:
    """Edmiston and Ruedenberg's orbitals within each class of columns, and the steps taken."""
    start = product(rotation, random_rotation(classes, _NUDGE, seed))
    values: list[float] = []
    for rotation, value in descend(_SelfRepulsion(integrals, classes), start):  # noqa: B007
        values.append(value)
        settled = len(values) > 3 and values[-4] - value < _LOCALISED * abs(value)
        if settled or len(values) == _LOCALISING_STEPS:
            break
    return rotation, len(values)


class _SelfRepulsion:
    """An Objective: -sum_p (pp|pp)."""

    def __init__(self, integrals: RotatingIntegrals, classes: Integers) -> None:
        self._integrals = integrals
        self._allowed = same_class(classes)

    def evaluate(self, point: Reals) -> tuple[float, Reals]:
        self._integrals.rotate(point)
        pair = self._integrals.pair
        fock = self._integrals.table[pair, pair.diagonal()]  # (pq|qq)
        return -float(fock.trace()), (2 * (fock.T - fock) * self._allowed).ravel()

    def moved(self, point: Reals, step: Reals) -> Reals:
        return product(point, exponential(step.reshape(point.shape)))

    def precondition(self, gradient: Reals) -> Reals:
        coulomb = self._integrals.coulomb()
        own = coulomb.diagonal()
        curvatures = np.abs(own[:, None] + own - 2 * coulomb - 4 * self._integrals.exchange())
        floor = _LEAST_CURVATURE * curvatures.mean() + np.finfo(float).eps
        return np.asarray(gradient / (2 * (curvatures + floor).ravel()))
