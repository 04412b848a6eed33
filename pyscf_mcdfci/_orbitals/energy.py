"""The energy of fixed sets of determinants, as a function of coefficients and orbitals together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .. import _core
from .._runtime.types import Integers, Reals
from .._vectors.expansion import Expansion
from .algebra import dot, exponential, orthonormalised, product, same_class
from .determinants import occupations
from .integrals import RotatingIntegrals

# Shares of a set's mean excitation energy. No determinant counts as nearer to the root than this.
_LEAST_GAP = 0.3
# A rotation that leads nowhere outside the set changes nothing. It gets this share of the mean
# weight that leaves, and this weight besides, or rounding errors would send it spinning.
_LEAK_SHARE, _LEAST_LEAK = 0.03, 1e-5
# Coefficients that are not yet relaxed add a curvature of about this share of their residual.
_RESIDUAL_SHARE = 0.05
_TINY = 1e-10


@dataclass
class Point:
    rotation: Reals
    coefficients: list[Reals]  # orthonormal columns, for each set
    energies: Reals = field(init=False)  # of all columns, once it has been evaluated


class _Set:
    """The basis functions of one sector, and what the last evaluation found on them."""

    def __init__(self, part: Expansion, penalty: float, most_links: int) -> None:
        self.links = _core.orbitals.Links(
            part.norb, part.determinants, part.values, parity=part.parity, most_links=most_links
        )
        part = part.rows(slice(self.links.size))
        self.part = replace(part, values=orthonormalised(part.values))
        self._occupied = occupations(part.determinants, part.norb)
        # The diagonal of S- S+ counts the beta electrons that are alone in their orbitals.
        self._penalties = penalty * (self._occupied[:, 1] > self._occupied[:, 0]).sum(axis=1)
        self.columns = self.gaps = self.part.values.T
        self._residual = 0.0

    def evaluate(self, c: Reals, integrals: RotatingIntegrals) -> tuple[Reals, Reals]:
        """The diagonal of C^T H C, and its sum's gradient 2 (H C - C C^T H C), a row a root."""
        self.columns = np.ascontiguousarray(c.T)
        images = self._penalties * self.columns
        for column, image in zip(self.columns, images, strict=True):
            term, diagonal = self.links.apply(
                integrals=integrals.values, c=column, density=integrals.density
            )
            image += term
        projected = product(self.columns, images.T)
        self.gaps = np.abs(diagonal + self._penalties - projected.diagonal()[:, None])
        residuals = images - product(projected, self.columns)
        self._residual = math.sqrt(dot(residuals, residuals))
        return projected.diagonal(), 2 * residuals

    def mean_gap(self) -> float:
        return float(self.gaps.mean()) + _TINY

    def orbital_curvatures(self, integrals: RotatingIntegrals) -> Reals:
        """2 |Q (E_pq - E_qp) c|^2 gap[p, q], where Q projects out of the set.

        The gap is that of the set's own excitations, plus that between the mean-field levels.
        """
        weights = np.square(self.columns).sum(axis=0)
        strings = self._occupied.reshape(-1, self.part.norb)
        both = np.einsum("np,nq->pq", strings * np.repeat(weights, 2)[:, None], strings * 1.0)
        filling = both.diagonal()
        if self.part.parity:
            weights = weights * (2 - self.part.open_shells())
        inner = self.links.inner_moves(weights=weights)
        leaks = np.maximum(filling[:, None] + filling - 2 * both - inner - inner.T, 0)
        potential = (integrals.coulomb() - integrals.exchange() / 2) * filling / len(self.columns)
        levels = integrals.h1e.diagonal() + potential.sum(axis=1)
        gaps = self.mean_gap() + np.abs(levels[:, None] - levels)
        leaks += _LEAK_SHARE * leaks.mean() + _LEAST_LEAK
        return np.asarray(2 * leaks * gaps + _RESIDUAL_SHARE * self._residual)


class FixedSetEnergy:
    """An Objective: the sum of the roots' energies, with the spin penalty and without constants.

    A step holds the antisymmetric K of the new orbitals u exp(K), and then the changes of the
    coefficients. Nearly all that K does to a state, the coefficients can undo, which makes long
    and narrow valleys. So the preconditioner moves the coefficients by -K c along with the
    orbitals, and takes the Hessian to be diagonal in what is left.
    """

    def __init__(
        self,
        integrals: RotatingIntegrals,
        parts: Sequence[Expansion],
        classes: Integers,
        penalty: float,
        most_links: int,
    ) -> None:
        """The parts' rows fall in weight. Those past `most_links` in all are left out."""
        self._integrals, self._classes, self._penalty = integrals, classes, penalty
        self._sets = [_Set(part, penalty, most_links // len(parts)) for part in parts]
        self._orbital_scales: Reals | None = None
        self.parts = [entry.part for entry in self._sets]
        self.links = sum(entry.links.count * entry.part.columns for entry in self._sets)
        self.evaluations = 0

    def evaluate(self, point: Point) -> tuple[float, Reals]:
        integrals = self._integrals
        integrals.rotate(point.rotation, self._penalty)
        integrals.density.fill(0)
        self.evaluations += 1
        pairs = zip(self._sets, point.coefficients, strict=True)
        energies, gradients = zip(*(s.evaluate(c, integrals) for s, c in pairs), strict=True)
        point.energies = np.concatenate(energies)
        by_orbitals = integrals.gradient(self._classes) / 2  # each angle is in K twice
        return float(point.energies.sum()), _joined(by_orbitals, gradients)

    def mean_gaps(self) -> list[float]:
        """Each set's mean of H_ii - E."""
        return [entry.mean_gap() for entry in self._sets]

    def moved(self, point: Point, step: Reals) -> Point:
        generator, changes = self._split(step)
        return Point(
            product(point.rotation, exponential(generator)),
            [orthonormalised(c + d.T) for c, d in zip(point.coefficients, changes, strict=True)],
        )

    def precondition(self, gradient: Reals) -> Reals:
        if self._orbital_scales is None:
            curvatures = sum(entry.orbital_curvatures(self._integrals) for entry in self._sets)
            self._orbital_scales = same_class(self._classes) / curvatures
        by_orbitals, by_coefficients = self._split(gradient)
        undone = np.zeros_like(by_orbitals)
        for entry, rows in zip(self._sets, by_coefficients, strict=True):
            for row, column in zip(rows, entry.columns, strict=True):
                undone += entry.links.transition(bra=row, ket=column)
        generator = (2 * by_orbitals - undone + undone.T) * self._orbital_scales
        changes = []
        for entry, rows in zip(self._sets, by_coefficients, strict=True):
            change = rows / (2 * (entry.gaps + _LEAST_GAP * entry.mean_gap()))
            change -= [entry.links.rotate(generator=generator, c=c) for c in entry.columns]
            changes.append(change - product(product(change, entry.columns.T), entry.columns))
        return _joined(generator, changes)

    def _split(self, vector: Reals) -> tuple[Reals, list[Reals]]:
        norb = len(self._classes)
        ends = np.cumsum([norb**2] + [part.values.size for part in self.parts[:-1]])
        generator, *rest = np.split(vector, ends)
        shaped = [rows.reshape(p.columns, -1) for rows, p in zip(rest, self.parts, strict=True)]
        return generator.reshape(norb, norb), shaped


def _joined(generator: Reals, changes: Sequence[Reals]) -> Reals:
    return np.concatenate([generator.ravel(), *(change.ravel() for change in changes)])
