"""What no sector fixes about a root: its total spin and its axial angular momentum."""

import numpy as np

from .._model.angular import irrep_momentum
from .._model.target import Target
from .._properties.spin import axial_square_matrix, spin_square_matrix
from .._runtime.types import Flags, Reals
from .._sector.dense import DenseSector
from .._sector.protocol import SectorSolver
from .._sector.workspace import Workspace

# These operators' values are whole numbers apart, so the leading part of a vector decides them.
_DECISIVE_SIZE = 5000
# Roots count as degenerate within this many times their uncertainty, or their rounding.
_NEAR = 100
_LEAST_SPLITTING = 1e-9
# The weight of Lz^2 beside S^2, such that different pairs of quantum numbers differ in their sum.
_AXIAL_WEIGHT = 0.37
_PURE = 1e-6  # off-diagonal elements that are not worth a rotation


def are_near(gaps: Reals, uncertainty: float) -> Flags:
    return np.abs(gaps) < _NEAR * max(uncertainty, _LEAST_SPLITTING)


def _decisive_size(size: int) -> int:
    return min(max(_DECISIVE_SIZE, size // 16), 200 * _DECISIVE_SIZE)


class Character:
    """The matrices of S^2 and Lz^2 between the roots of one sector."""

    def __init__(self, solver: SectorSolver, parity: int, target: Target, work: Workspace) -> None:
        self._spin = self._axial = np.zeros((solver.roots, solver.roots))
        self._target = target
        self._spin_step = 2 if parity else 1
        if not work.problem.restricted:
            return
        if isinstance(solver, DenseSector):
            self._spin = solver.spin_square_matrix()
            if target.axial is None:
                return
        vectors = solver.vectors(_decisive_size(solver.size))
        norms = np.sqrt(np.diag(vectors.gram())) + 1e-300
        if not isinstance(solver, DenseSector):
            self._spin = spin_square_matrix(vectors, work.settings.threads) / np.outer(norms, norms)
        if target.axial is not None:
            self._axial = axial_square_matrix(vectors, target.axial) / np.outer(norms, norms)

    @property
    def spin_squares(self) -> Reals:
        return np.diag(self._spin)

    def purifying_rotation(self, energies: Reals, uncertainty: float) -> Reals:
        """Makes roots that are degenerate within `uncertainty` pure, and leaves the others."""
        splitting = max(uncertainty, _LEAST_SPLITTING)
        near = are_near(energies[:, None] - energies[None, :], uncertainty)
        operator = near * (self._spin + _AXIAL_WEIGHT * self._axial)
        if np.abs(operator - np.diag(np.diag(operator))).max() < _PURE:
            return np.eye(len(energies))
        _, rotation = np.linalg.eigh(np.diag(energies - energies[0]) / splitting + operator)
        largest = rotation[np.abs(rotation).argmax(axis=0), range(len(energies))]
        return np.asarray(rotation * np.sign(largest))

    def has_spin(self, rotation: Reals) -> list[bool]:
        if self._target.spin is None:
            return [True] * len(rotation)
        wanted = self._target.spin.spin
        above = wanted + self._spin_step
        boundary = (wanted * (wanted + 1) + above * (above + 1)) / 2
        return [bool(value < boundary) for value in np.diag(rotation.T @ self._spin @ rotation)]

    def has_momentum(self, rotation: Reals) -> list[bool]:
        if self._target.axial is None or self._target.irrep is None:
            return [True] * len(rotation)
        wanted = irrep_momentum(self._target.irrep)
        low = (wanted**2 + (wanted - 2) ** 2) / 2 if wanted >= 2 else -1
        high = (wanted**2 + (wanted + 2) ** 2) / 2
        return [bool(low < value < high) for value in np.diag(rotation.T @ self._axial @ rotation)]
