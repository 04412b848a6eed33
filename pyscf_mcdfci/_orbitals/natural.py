"""The natural orbitals of a cheap first pass."""

import numpy as np

from .._model.problem import Problem
from .._model.symmetry import find_labels
from .._model.target import Target
from .._properties.rdm import density_matrices, natural_rotation
from .._runtime.context import Context
from .._runtime.types import Reals
from .._states.driver import lowest_states
from .._vectors.expansion import fold
from .._vectors.solution import Start

# Of the first pass, so that it stays cheap where even a loose tolerance is far away.
_MOST_DETERMINANTS = 200_000


def natural_orbitals(problem: Problem, target: Target, context: Context) -> Reals:
    """As columns over the problem's orbitals. Several roots count equally."""
    settings, orbsym = context.settings, target.orbsym
    # Natural orbitals settle long before the energy does.
    loose = max(min(1e-2, 0.3 * settings.conv_tol**0.5), settings.conv_tol)
    first = context.aside(conv_tol=loose, callback=lambda record: record.ndet > _MOST_DETERMINANTS)
    solution = lowest_states(problem, target, Start(), first)
    first.raise_interruption()
    dm1 = np.zeros((problem.norb, problem.norb))
    for vector in solution.vectors(problem.nelec):
        folded = fold([vector], problem.norb, problem.nelec, settings.group)
        dm1 += density_matrices(folded, 0, settings.threads)[0].sum(axis=0)
    labels = find_labels(problem, orbsym, 1e-8) + (0 if orbsym is None else orbsym // 10 << 8)
    return settings.group.from_leader(lambda: natural_rotation(dm1, labels)[0])
