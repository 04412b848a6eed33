"""What a call of the solver leaves: its states in the caller's form, and what they answer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._corrections.second_order import State
from .._model.problem import Problem
from .._model.target import Target
from .._runtime.advice import Advice, either, option
from .._runtime.progress import Record
from .._runtime.ranks import Group
from .._runtime.stops import Stop
from .._runtime.types import Reals
from .._vectors.expansion import fold, merge
from .._vectors.shares import own_share
from .._vectors.solution import Solution
from .._vectors.sparse import SparseVector, is_sparse, words_of

_REMEDIES = {
    Stop.MAX_MEMORY: Advice("raise ", option("max_memory")),
    Stop.MAX_TIME: Advice("raise ", option("max_time")),
    Stop.MAX_STEPS: Advice("raise ", option("max_steps")),
    Stop.STEP_TOL: Advice("lower ", option("step_tol"), " or ", option("tau")),
    Stop.CALLBACK: "let the callback return False",
    Stop.INTERRUPTED: either("pass ci or the checkpoint as ci0", "run with --chkfile and --resume"),
}


@dataclass(frozen=True)
class Result:
    """Roots by ascending energy. PySCF copies solvers shallowly, so it is never changed."""

    problem: Problem
    target: Target
    conv_tol: float
    energies: Reals
    errors: Reals
    vectors: tuple[Any, ...]
    stop: Stop
    history: list[Record]
    high_spin: Solution | None = None  # what the engine held, if the vectors were lowered from it
    # For a warm start: see Start.
    gap: float = 0.0
    slope: float = 1.0
    # For pacing.py: the loose tolerance in force, and whether a micro iteration made the vectors.
    slack: float | None = None
    in_micro: bool = False

    @property
    def energy(self) -> Any:
        """For one root a NumPy scalar, since PySCF's solvent models call array methods on it."""
        return self.energies[0] if len(self.energies) == 1 else self.energies

    @property
    def ci(self) -> Any:
        return self.vectors[0] if len(self.vectors) == 1 else list(self.vectors)

    def root_of(self, vector: SparseVector, group: Group) -> int | None:
        for root, own in enumerate(self.vectors):
            if group.all(is_sparse(own) and np.array_equal(words_of(own), words_of(vector))):
                return root
        return None

    def irrep_of(self, given: list[Any]) -> int | None:
        """The irrep that the vectors were solved for, if they are these."""
        return self.target.irrep if given and given[0] is self.vectors[0] else None

    def leads_to(self, problem: Problem, target: Target, given: list[Any]) -> bool:
        """Whether `given` are these very vectors, for a question of the same kind."""

        def kind(problem: Problem, target: Target) -> object:
            space = problem.norb, problem.nelec, problem.restricted
            return space, target.nroots, target.irrep, target.spin

        return (
            kind(problem, target) == kind(self.problem, self.target)
            and len(given) == len(self.vectors)
            and all(a is b for a, b in zip(given, self.vectors, strict=True))
        )

    def states(self, group: Group) -> Iterator[State]:
        problem, high = self.problem, self.high_spin
        nelec = problem.nelec if high is None else high.parts[0].nelec
        for root, error in enumerate(self.errors):
            if high is None:
                vector = own_share(self.vectors[root], problem.norb, nelec, group)
                energy = self.energies[root]
            else:
                parts = [part.spread_over(group) for part in high.parts]
                vector = replace(high, parts=parts).vectors(nelec)[root]
                energy = np.sort(high.energies)[root]
            folded = (fold if problem.restricted else merge)([vector], problem.norb, nelec, group)
            yield State(folded, energy, error)

    def report(self, log: Any) -> None:
        log.note(
            "MCDFCI E = %s  est. error %.1e (conv_tol %g)  %d determinants  %.2f s  %s",
            " ".join(f"{energy:.10f}" for energy in self.energies),
            self.errors.max(),
            self.conv_tol,
            self.history[-1].ndet,
            self.history[-1].seconds,
            self.stop.value,
        )
        self.warn(log)

    def warn(self, log: Any) -> None:
        """CASSCF never looks at `converged`, so a short stop has to be said here."""
        if self.stop is not Stop.CONVERGED:
            log.warn(
                "MCDFCI not converged (%s): the energy is an upper bound with an estimated error "
                "of %.1e, and %s is %g. To go further, %s.",
                self.stop.value,
                self.errors.max(),
                option("conv_tol"),
                self.conv_tol,
                _REMEDIES[self.stop],
            )
