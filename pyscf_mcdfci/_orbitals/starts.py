"""Orbitals to start from. No kind suits all systems, and a poor one ends in a local minimum."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .._model.problem import Problem
from .._model.target import Target
from .._runtime.types import Flags, Integers, Reals
from .._sector.workspace import make_workspace
from .algebra import eigenpairs, product
from .determinants import occupations, with_electrons
from .effort import first_size
from .guesses import MeanField, core_guess, localised, mean_field
from .refiner import Refiner
from .trial import Trial, heaviest, shells, with_momenta

# So many times the shortest vectors' size reaches the orbitals that matter to natural occupations.
_PILOT_FACTOR = 3
_MOST_REFLECTIONS = 7  # as in D2h
_MOST_RISES = 2  # of the mean field with its spin; one may be a stray local minimum


class Starts:
    """Where an irrep is asked for, each orbital keeps its own. Otherwise symmetry may be broken."""

    def __init__(self, refiner: Refiner, target: Target) -> None:
        self._refiner, self._target = refiner, target
        self._identity = np.eye(refiner.problem.norb)
        work = make_workspace(refiner.problem, target, refiner.context.settings, had_room=True)
        self._problem = problem = work.problem
        self._symmetries = with_momenta(work.labels, target)
        self._irreps: Integers = np.zeros(problem.norb, dtype=np.int64)
        if target.irrep is not None and target.orbsym is not None:
            self._irreps = target.orbsym
        self._seeds = itertools.count()
        self.size = first_size(self._symmetries, target.nroots)
        lowest = occupations(work.hamiltonian.low_determinants(paired=False, quota=1), problem.norb)
        # Of a determinant of low energy, beyond those that the spin needs.
        self.spare_open_shells = 2 * int(min(np.sum(lowest[0] > lowest[0, ::-1], axis=1)))

    def first(self) -> Iterator[Trial]:
        """Vectors in Hartree-Fock orbitals, and then in their own natural orbitals."""
        problem, classes = self._problem, self._symmetries
        aufbau = [np.diag(1.0 * (np.arange(problem.norb) < count)) for count in problem.nelec]
        guesses = [np.array(aufbau), core_guess(problem, classes)]
        self._restricted = self._mean_field(problem, guesses, classes)
        pilot = self._seeded("Hartree-Fock", *_natural(self._restricted, classes))
        yield (pilot := self._refiner.grown(pilot, _PILOT_FACTOR * self.size))
        yield self._natural(pilot)

    def others(self, symmetric: Trial, best: Callable[[], Trial], cluster: bool) -> Iterator[Trial]:
        """The likeliest first. Some are made from the best trial at that time."""
        if cluster and (high := self._high_spin()) is not None:
            yield self._split("high-spin", *_natural(high, self._irreps))
        filling, orbitals = symmetric.natural_orbitals()
        yield self._split("split-localised", filling, orbitals)
        for signs in _reflections(symmetric.labels, self._irreps):
            yield self._split("partly localised", filling, orbitals, signs)
        yield self._solved("given", self._identity)
        yield self._split("split-localised", *best().natural_orbitals())
        local = self._solved("localised", self._localised(self._identity, self._irreps))
        leading, u = heaviest(local.parts[:1], 1)[0].determinants, local.rotation
        spins = np.array([product(u * filled, u.T) for filled in occupations(leading, len(u))[0]])
        broken = self._mean_field(self._problem, [spins], self._irreps)
        yield self._split("broken-symmetry", *_natural(broken, self._irreps))
        yield local
        yield self._natural(best())

    def _high_spin(self) -> MeanField | None:
        """The lowest mean field with more unpaired electrons, if it is below the restricted one.

        It has the open shells and charges of an exchange-coupled cluster, whatever their coupling.
        """
        lowest, rises = self._restricted, 0
        (beta, alpha), norb = sorted(self._problem.nelec), self._problem.norb
        for flips in range(1, min(beta, norb - alpha) + 1):
            problem = self._problem.with_electrons((alpha + flips, beta - flips))
            found = self._mean_field(problem, [core_guess(problem, self._irreps)], self._irreps)
            lowest, rises = (found, 0) if found.energy < lowest.energy else (lowest, rises + 1)
            if rises == _MOST_RISES:
                break
        return None if lowest is self._restricted else lowest

    def _natural(self, trial: Trial) -> Trial:
        return self._seeded("natural", *trial.natural_orbitals())

    def _split(
        self, name: str, filling: Reals, orbitals: Reals, signs: Integers | int = 0
    ) -> Trial:
        """Localises the filled orbitals, the open shells and the empty ones, each by themselves.

        Orbitals of opposite `signs` under a reflection stay apart, which keeps that symmetry.
        """
        classes = 6 * self._irreps + 3 * signs + shells(filling)
        return self._seeded(name, filling, self._localised(orbitals, classes))

    def _seeded(self, name: str, filling: Reals, rotation: Reals) -> Trial:
        """From the determinant that the occupations name, if they name one.

        Left to choose by a few hundred determinants, a solve favours states of high spin, which
        have less correlation to make up.
        """
        return self._solved(name, rotation, with_electrons(shells(filling), self._problem.nelec))

    def _localised(self, orbitals: Reals, classes: Integers) -> Reals:
        found, steps = localised(self._refiner.integrals, orbitals, classes, next(self._seeds))
        self._refiner.effort.add_evaluations(steps, self._irreps)
        return found

    def _mean_field(self, problem: Problem, guesses: list[Reals], classes: Integers) -> MeanField:
        found = mean_field(problem, guesses, classes)
        self._refiner.effort.add_evaluations(found.fock_builds, classes)
        return found

    def _solved(self, name: str, rotation: Reals, occupied: Flags | None = None) -> Trial:
        refiner, target, trial = self._refiner, self._target, None
        if target.nroots == 1 and not _needs_momentum(target):
            trial = refiner.seeded(name, rotation, target.rotated(rotation), occupied)
        return trial or refiner.solved(name, rotation, target, self.size)


def _needs_momentum(target: Target) -> bool:
    """Whether the state is one, such as Delta, that a lower one of its irrep in D2h may hide."""
    return target.axial is not None and target.irrep is not None and target.irrep >= 10


def _natural(field: MeanField, classes: Integers) -> tuple[Reals, Reals]:
    """Its natural occupations and orbitals."""
    return eigenpairs(field.densities.sum(axis=0), classes)


def _reflections(labels: Integers, irreps: Integers) -> list[Integers]:
    """The orbitals' signs, as 0 or 1, under a few symmetries that `irreps` does not keep anyway."""
    found: dict[bytes, Integers] = {}
    for mask in range(1, 2 ** int(labels.max()).bit_length()):
        signs = (np.bitwise_count((labels ^ labels[0]) & mask) % 2).astype(np.int64)
        if len(np.unique(2 * irreps + signs)) > len(np.unique(irreps)):
            found[signs.tobytes()] = signs
    return list(found.values())[:_MOST_REFLECTIONS]
