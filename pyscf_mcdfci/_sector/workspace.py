"""What the sectors of one solve share: the core's form of the problem, and the memory."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._model.problem import Problem
from .._model.symmetry import find_labels
from .._model.target import SpinTarget, Target
from .._runtime.memory import require_memory
from .._runtime.settings import Settings
from .._runtime.types import Integers, Reals
from .._vectors.expansion import Expansion, fold, merge
from .._vectors.sparse import SparseVector
from .budget import MemoryBudget, start_bytes
from .rules import Rules, rules_for, tuned_block_size

# Elements in a column, on the set, until a run has counted its own.
USUAL_LINKS = 400.0
# H c of a start is computed in blocks for a set of at least this size, to keep the threads busy.
_LEAST_LOADING_SIZE = 8192
# Integrals below this share of the tolerance shift no energy noticeably, and break no symmetry.
# The bounds are rounding, and the noise of a converged mean field.
_NEGLIGIBLE_SHARE = 0.01
_NEGLIGIBLE_RANGE = 1e-12, 1e-7


@dataclass(frozen=True)
class Workspace:
    problem: Problem  # with the electrons that the engine works at
    labels: Integers  # of the orbitals
    constant: float  # what the engine's energies lack
    hamiltonian: _core.Hamiltonian
    settings: Settings
    budget: MemoryBudget
    saves_checkpoints: bool = False
    spin: SpinTarget | None = None
    deadline: float = math.inf  # the time.perf_counter() at which max_time runs out

    @property
    def spin_penalty(self) -> float:
        return 0.0 if self.spin is None else self.spin.penalty

    @property
    def rules(self) -> Rules:
        return rules_for(self.settings)

    def automatic(self) -> "Workspace":
        """Without the user's rules for the steps."""
        return replace(self, settings=self.settings.automatic())

    def engine(self, start: Expansion, energies: Reals | None = None) -> _core.Engine:
        """With `energies` the engine only inspects the vectors, and never computes H c."""
        block = tuned_block_size(max(start.total_size(), _LEAST_LOADING_SIZE))
        return _core.Engine(
            self.hamiltonian,
            start.determinants,
            start.values,
            parity=start.parity,
            products=start.products,
            energies=None if energies is None else energies.tolist(),
            rules=self.rules.in_core,
            block_size=min(block, self.budget.largest_block(USUAL_LINKS)),
            threads=self.settings.threads,
            group=start.group,
        )


def labels_for(problem: Problem, target: Target, settings: Settings) -> Integers:
    least, most = _NEGLIGIBLE_RANGE
    negligible = min(max(_NEGLIGIBLE_SHARE * settings.tolerance, least), most)
    return find_labels(problem, target.orbsym, negligible)


def make_workspace(
    problem: Problem,
    target: Target,
    settings: Settings,
    *,
    labels: Integers | None = None,
    saves_checkpoints: bool = False,
    had_room: bool = False,
) -> Workspace:
    """Without `labels`, it finds all the symmetry that the integrals have.

    A caller that `had_room` for a workspace before is not refused for want of it now.
    """
    constant, penalty = problem.ecore, 0.0
    if target.spin is not None:
        problem = problem.with_electrons(target.spin.nelec)
        constant, penalty = constant + target.spin.offset, target.spin.penalty
    if labels is None:
        labels = labels_for(problem, target, settings)
    if not had_room:
        needed = start_bytes(problem, labels, settings.threads)
        require_memory(settings.max_memory, needed, "to start")
    budget = MemoryBudget(settings.max_memory, problem, settings.group, settings.threads)
    hamiltonian = _core.Hamiltonian(
        one_body=problem.h1e,
        two_body=problem.eri,
        labels=labels,
        electrons=problem.nelec,
        spin_penalty=penalty,
        list_bytes=budget.list_bytes,
        threads=settings.threads,
    )
    budget.measure_room()
    return Workspace(
        problem, labels, constant, hamiltonian, settings, budget, saves_checkpoints, target.spin
    )


def rayleigh_quotient(problem: Problem, settings: Settings, vector: SparseVector) -> float:
    """<c|H|c> / <c|c> + ecore, for any vector. It costs about half a solve."""
    labels = np.zeros(problem.norb, dtype=np.int64)
    work = make_workspace(problem, Target(), settings, labels=labels)
    folding = fold if problem.restricted else merge
    vectors = folding([vector], problem.norb, problem.nelec, settings.group)
    vectors = vectors.combined(vectors.gram() ** -0.5)
    return work.engine(vectors).status().energies[0] + work.constant
