"""What a call of the solver leaves: its states in the caller's form, and what they answer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyscf.lib import logger

from .._corrections.second_order import KnownSums, State
from .._model.problem import Problem
from .._model.target import Target, in_orbitals
from .._runtime.advice import Advice, either, option
from .._runtime.progress import Record
from .._runtime.ranks import Group
from .._runtime.stops import Stop
from .._runtime.types import Electrons, Reals
from .._vectors.expansion import fold, merge
from .._vectors.shares import own_share
from .._vectors.solution import Anchor, Solution
from .._vectors.sparse import SparseVector, is_sparse, rotation_of, without_rotation, words_of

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
    # What the engine held, if the vectors were lowered or rotated from it, and which of its
    # vectors each root is.
    inner: Solution | None = None
    inner_roots: Sequence[int] | None = None
    lifts: Reals | float = 0.0  # what the spin penalty added to the engine's energies
    penalty: float | None = None
    trends: Sequence[Reals | None] = ()  # for extrapolate()
    # What pt2() and extrapolate() have summed, for the other to use.
    sums: KnownSums = field(default_factory=dict, compare=False)
    # For a warm start: see Start.
    gap: float = 0.0
    slope: float = 1.0
    anchor: Anchor | None = None
    # For pacing.py: the loose tolerance in force, and whether a micro iteration made the vectors.
    slack: float | None = None
    in_micro: bool = False
    unlowered: bool = False  # whether the vectors did not fit, and were left at the engine's Ms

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

    @property
    def rotation(self) -> Reals | None:
        """Of the orbitals that the engine worked in."""
        return rotation_of(self.vectors[0]) if self.inner is None else self.inner.rotation

    @property
    def engine_electrons(self) -> Electrons:
        return self.problem.nelec if self.inner is None else self.inner.parts[0].nelec

    @property
    def vector_electrons(self) -> Electrons:
        return self.engine_electrons if self.unlowered else self.problem.nelec

    def corrections(self, sums: Reals) -> Reals:
        """From second-order sums for `states`: what is to be added to `energies`."""
        if self.inner is None:
            return sums
        own = self.inner.plain_energies[self.inner.order]
        return sums + own[list(self.inner_roots or range(len(own)))] - self.energies

    def leads_to(self, problem: Problem, target: Target) -> bool:
        """Whether the vectors answer a question of the same kind."""

        def kind(problem: Problem, target: Target) -> object:
            space = problem.norb, problem.nelec, problem.restricted
            return space, target.nroots, target.irrep, target.spin and target.spin.nelec

        same = kind(problem, target) == kind(self.problem, self.target)
        return same and len(self.vectors) == target.nroots

    def engine_vectors(self, group: Group) -> list[SparseVector]:
        """This rank's shares of the roots, in the engine's orbitals and at its Ms."""
        norb, nelec = self.problem.norb, self.engine_electrons
        if self.inner is None:
            return [own_share(without_rotation(ci), norb, nelec, group) for ci in self.vectors]
        parts = [part.spread_over(group) for part in self.inner.parts]
        vectors = replace(self.inner, parts=parts).vectors(nelec)
        return [vectors[root] for root in self.inner_roots or range(len(vectors))]

    def engine_question(self, group: Group) -> tuple[Problem, Target]:
        if (rotation := self.rotation) is None:
            return self.problem, self.target
        return in_orbitals(self.problem, self.target, rotation, group)

    def states(self, group: Group, penalised: bool) -> Iterator[State]:
        """With the energies of H, or of the engine's operator, which has the spin penalty too."""
        problem, inner = self.problem, self.inner
        penalised = penalised and self.target.spin is not None
        energies = self.energies + (self.lifts if penalised else 0)
        if inner is not None:
            energies = (inner.energies if penalised else inner.plain_energies)[inner.order]
            energies = energies[list(self.inner_roots or range(len(energies)))]
        folding = fold if problem.restricted else merge
        for root, vector in enumerate(self.engine_vectors(group)):
            folded = folding([vector], problem.norb, self.engine_electrons, group)
            trend = self.trends[root] if self.trends else None
            yield State(folded, energies[root], self.errors[root], trend)

    def report(self, log: Any, squares: Reals | None, irreps: Sequence[object]) -> None:
        self.warn(log)
        if log.verbose < logger.NOTE:
            return
        kinds = [
            ("" if squares is None else f"  S^2 = {squares[root]:.4f}")
            + ("" if irrep is None else f"  irrep {irrep}")
            for root, irrep in enumerate(irreps)
        ]
        log.note(
            "MCDFCI E = %s  est. error %.1e (conv_tol %g)  %d determinants  %.2f s%s  %s",
            " ".join(f"{energy:.10f}" for energy in self.energies),
            self.errors.max(),
            self.conv_tol,
            self.history[-1].ndet,
            self.history[-1].seconds,
            kinds[0] if len(kinds) == 1 else "",
            self.stop.value,
        )
        for root, kind in enumerate(kinds if len(kinds) > 1 else ()):
            energy, error = self.energies[root], self.errors[root]
            log.note("  root %d  E = %.10f  est. error %.1e%s", root, energy, error, kind)

    def warn(self, log: Any) -> None:
        """CASSCF never looks at `converged`, so a short stop has to be said here."""
        if self.stop is not Stop.CONVERGED:
            log.warn(
                "MCDFCI not converged (%s): the energy is an upper bound with an estimated error "
                "of %.1e, and %s is %g.%s To go further, %s.",
                self.stop.value,
                self.errors.max(),
                option("conv_tol"),
                self.conv_tol,
                " A lower state has not been ruled out." * bool(self.errors.max() <= self.conv_tol),
                _REMEDIES[self.stop],
            )
