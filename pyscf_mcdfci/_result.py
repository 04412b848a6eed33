"""Runs one call of the solver, and brings its outcome into the form that users get."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ._checkpoint import Checkpoint, has_fingerprint, saved_solution, write_checkpoint
from ._model.problem import Problem, space_shape
from ._model.target import Target
from ._ranks import Group
from ._search.calculation import Calculation, Start, rayleigh_quotient
from ._search.memory import MEGABYTE, resident_bytes
from ._search.outcome import Outcome, Solution
from ._search.progress import Record
from ._search.settings import Settings
from ._signals import signals_deferred
from ._types import Reals
from ._vectors.shares import as_share, gathered, own_share
from ._vectors.sparse import SparseVector, is_sparse, of_one_length, to_dense, words_of
from ._warmstart import Densities, Trail, taken_on_trust, warm_start

_REMEDIES = {
    "max_memory": "raise max_memory",
    "max_time": "raise max_time",
    "max_steps": "raise max_steps",
    "step_tol": "lower step_tol or tau",
    "callback": "let the callback return False",
    "interrupted": "pass ci or the checkpoint as ci0",
}


@dataclass(frozen=True)
class Job:
    problem: Problem
    target: Target
    settings: Settings
    dense: bool  # the form of the result
    given: list[Any] = field(default_factory=list)  # the vectors of ci0
    guesses: list[SparseVector] = field(default_factory=list)  # this rank's shares of them
    checkpoint: Checkpoint | None = None
    chkfile: str | None = None
    follow: bool = False  # whether to take ci0 for the right states, without trying others

    @property
    def lowered(self) -> bool:
        """Whether the engine works at a higher Ms than the one asked for."""
        return self.target.spin is not None and self.target.spin.nelec != self.problem.nelec

    def with_tolerance(self, conv_tol: float) -> "Job":
        return replace(self, settings=replace(self.settings, conv_tol=conv_tol))

    def continuing(self, vectors: list[Any]) -> "Job":
        return replace(self, given=list(vectors), guesses=list(map(self.own_share, vectors)))

    def own_share(self, ci: Any) -> SparseVector:
        return own_share(ci, self.problem.norb, self.problem.nelec, self.settings.group)

    def quiet(self) -> "Job":
        """The job as a step toward another: it calls nobody back and saves nothing."""
        return replace(self, settings=replace(self.settings, callback=None), chkfile=None)

    def bare(self) -> "Job":
        """The same question, with nothing that ties it to one call."""
        return Job(self.problem, self.target, replace(self.settings, callback=None), self.dense)

    def rotated(self, u: Reals) -> "Job":
        """The question in the orbitals that are the columns of `u`, which may permute irreps."""
        norb, target = self.problem.norb, self.target
        if u.shape != (norb, norb) or np.abs(u.T @ u - np.eye(norb)).max() > 1e-6:
            raise ValueError(f"u must be an orthogonal matrix of shape ({norb}, {norb})")
        orbsym = None if target.orbsym is None else target.orbsym[np.abs(u).argmax(axis=0)]
        axial = None if target.axial is None else u.T @ target.axial @ u
        target = replace(target, orbsym=orbsym, axial=axial)
        problem, target = self.settings.group.from_leader(lambda: (self.problem.rotated(u), target))
        return Job(problem, target, self.settings, dense=False)

    def fingerprint(self) -> Reals:
        spin = self.target.spin
        extra = (0.0, 0.0) if spin is None else (spin.penalty, spin.spin + 1)
        return np.concatenate([self.problem.fingerprint(), extra])


@dataclass
class Result:
    """Roots by ascending energy."""

    job: Job
    energies: Reals
    errors: Reals
    slopes: Reals
    vectors: list[Any]
    stop_reason: str
    history: list[Record]
    trail: Trail
    interruption: BaseException | None
    high_spin: Solution | None  # what the engine held, if the vectors were lowered from it

    @property
    def energy(self) -> Any:
        """For one root a NumPy scalar, since PySCF's solvent models call array methods on it."""
        return self.energies[0] if len(self.energies) == 1 else self.energies

    @property
    def ci(self) -> Any:
        return self.vectors[0] if len(self.vectors) == 1 else list(self.vectors)

    def take_interruption(self) -> BaseException:
        """Lets go of the exception, whose traceback keeps the engines alive."""
        error, self.interruption = self.interruption, None
        assert error is not None
        return error

    def root_of(self, vector: SparseVector, group: Group) -> int | None:
        for root, own in enumerate(self.vectors):
            if group.all(is_sparse(own) and np.array_equal(words_of(own), words_of(vector))):
                return root
        return None

    def report(self, log: Any) -> None:
        log.note(
            "MCDFCI E = %s  est. error %.1e (conv_tol %g)  %d determinants  %.2f s  %s",
            " ".join(f"{energy:.10f}" for energy in self.energies),
            self.errors.max(),
            self.job.settings.conv_tol,
            self.history[-1].ndet,
            self.history[-1].seconds,
            self.stop_reason,
        )
        self.warn(log)

    def warn(self, log: Any) -> None:
        """CASSCF never looks at `converged`, so a short stop has to be said here."""
        if self.stop_reason != "converged":
            log.warn(
                "MCDFCI not converged (%s): the energy is an upper bound with an estimated error "
                "of %.1e, and conv_tol is %g. To go further, %s.",
                self.stop_reason,
                self.errors.max(),
                self.job.settings.conv_tol,
                _REMEDIES[self.stop_reason],
            )


def run_job(
    job: Job, log: Any, started: float, trail: Trail | None, densities: Densities | None
) -> Result:
    """`log` is None for a silent run."""
    problem, target, group = job.problem, job.target, job.settings.group
    needed = job.chkfile or job.checkpoint
    fingerprint = group.from_leader(job.fingerprint) if needed else np.zeros(0)
    if job.checkpoint is not None:
        start = _resumed_start(job.checkpoint, problem, fingerprint, log, group)
    else:
        start = warm_start(problem, target, job.given, job.guesses, trail, densities, group)
    save = None if job.chkfile is None else _saver(job.chkfile, problem, fingerprint, log)
    calculation = Calculation(problem, target, job.settings, log, started, save)
    calculation.search(taken_on_trust(start) if job.follow else start)
    result = None
    try:
        with signals_deferred(), group.without_stops():
            result = _collect(job, start, calculation.finish(), log)
    except KeyboardInterrupt as error:
        if result is None:
            raise
        result.interruption = error
    return result


def _collect(job: Job, start: Start, outcome: Outcome, log: Any) -> Result:
    problem, target = job.problem, job.target
    solution, order = outcome.solution, outcome.solution.order
    energies, errors, history = solution.energies[order], solution.errors[order], outcome.history
    vectors: list[Any] = list(job.given) if outcome.unchanged else solution.vectors(problem.nelec)
    if job.lowered:
        energies, errors, vectors = _measure_lowered(job, vectors, energies, errors)
    if not outcome.unchanged:
        vectors = _in_requested_form(job, vectors, log)
    margin = min(start.margin, outcome.margin) if job.follow else outcome.margin
    return Result(
        job.bare(),
        energies,
        errors,
        solution.slopes[order],
        vectors,
        outcome.stop_reason,
        history,
        Trail(problem, target, tuple(vectors), margin, float(solution.slopes.max()), energies[0]),
        outcome.interruption,
        solution if job.lowered else None,
    )


def _resumed_start(
    checkpoint: Checkpoint, problem: Problem, fingerprint: Reals, log: Any, group: Group
) -> Start:
    if (checkpoint.norb, checkpoint.nelec) != (problem.norb, problem.nelec):
        raise ValueError(
            f"the checkpoint is for {checkpoint.nelec} electrons in {checkpoint.norb} orbitals, "
            f"and this problem has {problem.nelec} in {problem.norb}: use its own checkpoint, or "
            "no ci0"
        )
    solution = saved_solution(checkpoint)
    solution = replace(solution, parts=[part.spread_over(group) for part in solution.parts])
    if has_fingerprint(checkpoint, fingerprint):
        if log is not None:
            log.info("MCDFCI resumes from the checkpoint")
        return Start(resumed=solution)
    if log is not None:
        log.note("MCDFCI: the checkpoint has other integrals, and serves as a starting guess only")
    return Start(solution.vectors(problem.nelec))


def _saver(path: str, problem: Problem, fingerprint: Reals, log: Any) -> Callable[[Solution], None]:
    def save(solution: Solution) -> None:
        try:
            write_checkpoint(path, Checkpoint(problem.norb, problem.nelec, solution, fingerprint))
        except OSError as error:
            with contextlib.suppress(OSError):  # the log may be on the same full disk
                log.warn("MCDFCI could not write the checkpoint %s, and goes on: %s", path, error)

    return save


def _measure_lowered(
    job: Job, vectors: list[Any], energies: Reals, errors: Reals
) -> tuple[Reals, Reals, list[Any]]:
    """Lowering reweights a truncated vector's spin contamination, which moves its energy."""
    measured = np.array(
        [rayleigh_quotient(job.problem, Target(), job.settings, vector) for vector in vectors]
    )
    order = np.argsort(measured, kind="stable")
    errors = errors + np.maximum(measured - energies, 0)
    vectors = of_one_length([vectors[root] for root in order], job.problem.norb, job.problem.nelec)
    return measured[order], errors[order], vectors


def _in_requested_form(job: Job, vectors: list[Any], log: Any) -> list[Any]:
    problem, group = job.problem, job.settings.group
    if not (job.dense and _has_room_for_dense(job, len(vectors), log)):
        return [as_share(vector, group) for vector in vectors]
    space = problem.norb, problem.nelec
    return [to_dense(gathered(vector, *space, group), *space) for vector in vectors]


def _has_room_for_dense(job: Job, roots: int, log: Any) -> bool:
    needed = 8.0 * roots * math.prod(space_shape(job.problem.norb, job.problem.nelec))
    limit = job.settings.max_memory * MEGABYTE
    if job.settings.group.all(needed <= 1e6 or resident_bytes() + 1.2 * needed <= limit):
        return True
    if log is not None:
        log.warn(
            "MCDFCI returns the sparse form of ci: the dense one needs %.0f MB, which "
            "max_memory does not leave.",
            needed / MEGABYTE,
        )
    return False
