"""Solves only as accurately as the orbitals deserve while one-step CASSCF is still moving them.

A micro iteration opens a loose tolerance. The next `kernel` call keeps to it only if the orbitals
have just lowered the energy by more than twice as much, and otherwise goes on to a tighter one. So
the iterations in which CASSCF can converge are all solved to `conv_tol`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ._ranks import Group
from ._result import Job, Result
from ._vectors.shares import as_share
from ._vectors.sparse import SparseVector, coefficients_of
from ._warmstart import Trail

Run = Callable[[Job, Trail | None], Result]

# Smaller vectors cost less than PySCF's own share of an iteration.
_LEAST_PACED = 20_000
_LOOSEST = 2e-3
# A tolerance less than this factor above conv_tol saves too little.
_LEAST_SAVING = 3.0


def micro_iteration(job: Job, tol: float | None, trail: Trail | None, run: Run) -> Result:
    """`tol` is PySCF's, a tenth of the squared orbital gradient."""
    conv_tol = job.settings.conv_tol
    job = replace(job.quiet(), follow=True)
    if trail is None or not _is_paced(job, trail):
        return run(job.with_tolerance(max(conv_tol, tol or 0)), trail)
    slack = min(10 * (tol or 0), _LOOSEST) if trail.slack is None else trail.slack
    tolerance = max(slack, _LEAST_SAVING * conv_tol)
    if trail.slack is None and slack > _LEAST_SAVING * conv_tol:
        share = (conv_tol / slack) ** 0.8  # about how the size of a vector follows its error
        group = job.settings.group
        thinned = [_heaviest(vector, share, group) for vector in job.guesses]
        job = replace(job, given=[as_share(vector, group) for vector in thinned], guesses=thinned)
        trail = replace(trail, vectors=tuple(job.given))
    result = run(job.with_tolerance(tolerance), trail)
    result.trail = replace(result.trail, slack=slack, in_micro=True)
    return result


def macro_iteration(job: Job, last: Result | None, trail: Trail | None, run: Run) -> Result:
    """Any call of `kernel`. Unless it continues a paced micro iteration, it is a plain run."""
    conv_tol = job.settings.conv_tol
    if last is None or trail is None or trail.slack is None or not trail.in_micro:
        return run(job, trail)
    if not trail.leads_to(job.problem, job.target, job.given):
        return run(job, trail)
    slack = trail.slack
    while slack > _LEAST_SAVING * conv_tol:
        result = run(job.with_tolerance(slack), trail)
        progress = np.mean(last.energies - last.errors) - np.mean(result.energies - result.errors)
        if progress > 2 * slack or result.stop_reason != "converged" or result.interruption:
            # What is left for the orbitals to gain is a fraction of what they just gained.
            result.trail = replace(result.trail, slack=min(slack, progress / 4))
            return result
        slack, trail = min(slack / 3, progress / 4), result.trail
        job = job.continuing(result.vectors)
    result = run(job, trail)
    result.trail = replace(result.trail, slack=0.0)
    return result


def _is_paced(job: Job, trail: Trail) -> bool:
    sizes = [job.settings.group.total(vector.ndet) for vector in job.guesses]
    large = trail.slack is not None or max(sizes, default=0) > _LEAST_PACED
    return (
        large and not job.settings.prescribed and trail.leads_to(job.problem, job.target, job.given)
    )


def _heaviest(vector: SparseVector, share: float, group: Group) -> SparseVector:
    """Spin-flipped partners have equal weights, so they stay or go together."""
    sizes = np.abs(coefficients_of(vector))
    ndet = group.total(vector.ndet)
    least = group.nth_largest(sizes, max(round(share * ndet), min(ndet, _LEAST_PACED // 4)))
    # No rank's array may be empty.
    heaviest: SparseVector = vector[sizes >= min(least, sizes.max())].view(SparseVector)
    return heaviest
