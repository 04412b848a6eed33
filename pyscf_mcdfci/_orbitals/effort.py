"""What choosing orbitals costs, and what it may cost.

Work is counted in the seconds that one core usually takes for it. No clock is read, so that every
run makes the same choices.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._runtime.types import Integers

# For each basis function and root: of a descent, and of one growth with its search for links.
DESCENT, _GROWTH = 2e-5, 1.5e-5
_LINK = 3e-9  # of one evaluation of the energy
_OVERHEAD = 4e-4  # Python's, for one evaluation
_SEEDING = 0.02
# Factors of norb^5 for rotating the integrals and their gradient, of norb^4 for moving them
# through memory, and of norb^4 for an engine's tables and sorted lists.
_ROTATION, _TRAFFIC, _TABLES = 1.5e-10, 1.5e-9, 1e-7
_LEAST_SIZE = 400  # basis functions that tell starts apart, for each root


@dataclass
class Effort:
    spent: float = 0.0

    def add_evaluations(self, count: int, classes: Integers, links: int = 0) -> None:
        self.spent += count * (evaluation(classes) + _LINK * links)

    def add_growth(self, classes: Integers, functions: int) -> None:
        self.spent += tables(classes) + _GROWTH * functions

    def add_descent(self, classes: Integers, functions: int) -> None:
        self.spent += _SEEDING + tables(classes) + DESCENT * functions


def evaluation(classes: Integers) -> float:
    norb = len(classes)
    return _OVERHEAD + (_TRAFFIC + _ROTATION * norb * _density(classes)) * norb**4


def tables(classes: Integers) -> float:
    return _TABLES * len(classes) ** 4 * _density(classes)


def affordable_evaluations(classes: Integers, functions: int) -> int:
    """As many as rotate the integrals for half again the work of selecting these functions."""
    return round(1.5 * (tables(classes) + _GROWTH * functions) / evaluation(classes))


def start_effort(norb: int) -> float:
    """To localise orbitals and take them up the first rung."""
    no_symmetry = np.zeros(norb, dtype=np.int64)
    return 60 * evaluation(no_symmetry) + 3 * tables(no_symmetry)


def first_size(classes: Integers, nroots: int) -> int:
    """Of the shortest vectors: more, where their growth would cost nothing beside its set-up."""
    set_up = tables(classes) + 10 * evaluation(classes)
    return max(_LEAST_SIZE * nroots, math.ceil(set_up / _GROWTH / 10))


def _density(classes: Integers) -> float:
    """The share of the pairs of orbitals that are of one class."""
    return float(np.mean(classes[:, None] == classes))
