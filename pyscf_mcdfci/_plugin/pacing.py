"""Solves only as accurately as the orbitals deserve while one-step CASSCF is still moving them.

A micro iteration opens a loose tolerance. The next `kernel` call keeps to it only if the orbitals
have just lowered the energy by more than twice as much, and otherwise goes on to a tighter one. An
iteration whose orbital gradient would let CASSCF converge is always solved to `conv_tol`.
"""

from dataclasses import replace

import numpy as np

from .._runtime.context import Context
from .._runtime.ranks import Group
from .._runtime.stops import Stop
from .._states.regime import ends_dense
from .._vectors.shares import as_share
from .._vectors.sparse import SparseVector, coefficients_of, with_rotation
from .answer import answer
from .intent import casscf_may_converge
from .request import Request
from .result import Result

# Smaller vectors cost less than PySCF's own share of an iteration.
_LEAST_PACED = 20_000
_LOOSEST = 2e-3
# A tolerance less than this factor above conv_tol saves too little.
_LEAST_SAVING = 3.0


def micro_iteration(request: Request, tol: float | None, context: Context) -> Result:
    """`tol` is PySCF's, a tenth of the squared orbital gradient."""
    conv_tol, group = context.settings.conv_tol, context.group
    request, earlier = replace(request, follow=True, in_casscf=True), request.continued()
    if earlier is None or not _is_paced(request, earlier, context):
        context.restart(conv_tol=max(conv_tol, tol or 0))
        return answer(request, context)
    slack = min(10 * (tol or 0), _LOOSEST) if earlier.slack is None else earlier.slack
    if earlier.slack is None and slack > _LEAST_SAVING * conv_tol:
        share = (conv_tol / slack) ** 0.8  # about how the size of a vector follows its error
        thinned = [as_share(_heaviest(vector, share, group), group) for vector in request.guesses]
        vectors = tuple(with_rotation(vector, request.rotation) for vector in thinned)
        request = request.continuing(replace(earlier, vectors=vectors, inner=None), group)
    context.restart(conv_tol=max(slack, _LEAST_SAVING * conv_tol))
    return replace(answer(request, context), slack=slack, in_micro=True)


def macro_iteration(request: Request, last: Result | None, context: Context) -> Result:
    """Any call of `kernel`. Unless it continues a paced micro iteration, it is a plain solve.

    `last` is the result of the call before.
    """
    conv_tol, earlier = context.settings.conv_tol, request.continued()
    if last is None or earlier is None or earlier.slack is None or not earlier.in_micro:
        return answer(request, context)
    slack = earlier.slack
    while slack > _LEAST_SAVING * conv_tol and not context.group.any(casscf_may_converge()):
        context.restart(conv_tol=slack)
        result = answer(request, context)
        progress = np.mean(last.energies - last.errors) - np.mean(result.energies - result.errors)
        if progress > 2 * slack or result.stop is not Stop.CONVERGED or context.interruption:
            # What is left for the orbitals to gain is a fraction of what they just gained.
            return replace(result, slack=min(slack, progress / 4))
        slack, request = min(slack / 3, progress / 4), request.continuing(result, context.group)
    context.restart(conv_tol=conv_tol)
    return replace(answer(request, context), slack=0.0)


def _is_paced(request: Request, earlier: Result, context: Context) -> bool:
    if ends_dense(request.problem, context.settings):
        return False  # a thinned vector would only be a worse start for the dense solver
    sizes = [context.group.total(vector.ndet) for vector in request.guesses]
    large = earlier.slack is not None or max(sizes, default=0) > _LEAST_PACED
    return large and not context.settings.prescribed


def _heaviest(vector: SparseVector, share: float, group: Group) -> SparseVector:
    """Spin-flipped partners have equal weights, so they stay or go together."""
    sizes = np.abs(coefficients_of(vector))
    ndet = group.total(vector.ndet)
    least = group.nth_largest(sizes, max(round(share * ndet), min(ndet, _LEAST_PACED // 4)))
    # No rank's array may be empty.
    heaviest: SparseVector = vector[sizes >= min(least, sizes.max())].view(SparseVector)
    return heaviest
