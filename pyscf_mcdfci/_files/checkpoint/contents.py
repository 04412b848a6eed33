"""What a checkpoint holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._model.problem import Problem
from ..._model.target import Target
from ..._runtime.ranks import Group
from ..._runtime.types import Electrons, Reals, per_root
from ..._vectors.ladder import ladder_image, orthonormalised
from ..._vectors.shares import as_share
from ..._vectors.solution import Solution, solution_from_plain, solution_to_plain
from ..._vectors.sparse import SparseVector, with_rotation

# Integrals that differ by less leave the stored H c exact to about as much.
_SAME_INTEGRALS = 2e-11
_PENALTY, _SPIN = 2, 3  # their places in a fingerprint
_PICKLE = 2  # the format; 1 has no version, and holds the objects of release 0.1.0


@dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    """What `load` returns. Pass it as `ci0`, or read the saved result from it."""

    norb: int
    nelec: Electrons
    _solution: Solution
    _fingerprint: Reals

    @property
    def e_tot(self) -> float | Reals:
        return per_root(np.sort(self._solution.plain_energies))

    @property
    def error_estimate(self) -> float | Reals:
        return per_root(self._solution.errors[self._without_penalty().order])

    @property
    def ci(self) -> SparseVector | list[SparseVector]:
        solution = self._without_penalty()
        group = solution.parts[0].group
        with group.together():
            if solution.parts[0].nelec != self.nelec:
                images = (ladder_image(part, self.nelec).vectors for part in solution.parts)
                solution = replace(solution, parts=list(map(orthonormalised, images)))
            vectors = [
                with_rotation(as_share(vector, group), solution.rotation)
                for vector in solution.vectors(self.nelec)
            ]
        return vectors[0] if len(vectors) == 1 else vectors

    def _without_penalty(self) -> Solution:
        return replace(self._solution, energies=self._solution.plain_energies, lifts=0.0)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_solution": solution_to_plain(self._solution), "_format": _PICKLE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (version := state.pop("_format", 1)) > _PICKLE:
            raise ValueError(
                f"this checkpoint was pickled in format {version}: upgrade pyscf-mcdfci"
            )
        plain = state["_solution"] if version > 1 else state["_solution"].as_format_2()
        vars(self).update(state, _solution=solution_from_plain(plain))

    def __repr__(self) -> str:
        return f"Checkpoint(norb={self.norb}, nelec={self.nelec}, e_tot={self.e_tot})"


def saved_solution(checkpoint: Checkpoint) -> Solution:
    """Its penalty is that of its products, even if no spin was asked for."""
    fingerprint = checkpoint._fingerprint
    penalty = float(fingerprint[_PENALTY]) if fingerprint[_PENALTY:].any() else None
    return replace(checkpoint._solution, penalty=penalty)


def checkpoint_of(problem: Problem, solution: Solution, fingerprint: Reals) -> Checkpoint:
    """The solution's own penalty replaces the one that the solve set out with."""
    fingerprint = fingerprint.copy()
    if solution.penalty is not None:
        fingerprint[_PENALTY] = solution.penalty
    elif fingerprint[_SPIN]:  # products are of no use without their operator
        solution = solution.without_products()
    return Checkpoint(problem.norb, problem.nelec, solution, fingerprint)


def fingerprint_of(problem: Problem, target: Target, group: Group) -> Reals:
    """Of the operator that the engine applies: the caller's integrals, the penalty, and S + 1."""
    spin = target.spin
    extra = (0.0, 0.0) if spin is None else (spin.penalty, spin.spin + 1)
    return group.from_leader(lambda: np.concatenate([problem.fingerprint(), extra]))


def has_fingerprint(checkpoint: Checkpoint, fingerprint: Reals) -> bool:
    """The penalty does not count, since a resumed run takes it over."""
    differences = np.delete(checkpoint._fingerprint - fingerprint, _PENALTY)
    return bool(np.abs(differences).max() <= _SAME_INTEGRALS)
