"""One choice of orbitals, with the short vectors that it is judged by."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._model.target import SpinTarget, Target
from .._properties.rdm import density_matrices
from .._properties.spin import spin_square_matrix
from .._runtime.types import Integers, Reals
from .._vectors.expansion import Expansion
from .algebra import eigenpairs, orthonormalised, product

# Powers of the size with which the error falls: beyond noise, and as is usual at first.
_DECAY_RANGE = 0.35, 1.0
_EARLY_DECAY = 0.55
_TINY = 1e-300
_OPEN = 0.5, 1.5  # natural orbitals with occupations between these are open shells


@dataclass(frozen=True, eq=False)
class Trial:
    name: str  # of its start, for the log
    rotation: Reals  # its orbitals, as columns over the caller's
    target: Target  # in those orbitals
    labels: Integers  # of the symmetries that the orbitals have, which their rotations keep
    parts: list[Expansion]
    energies: Reals  # of the parts' columns, with all constants and the spin penalty
    error: float  # a rough one, of their mean
    decay: float = 1.0  # see tail_error
    record: tuple[float, ...] = ()  # the mean energy on each rung of sizes that it has climbed

    @property
    def energy(self) -> float:
        return float(self.energies.mean())

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def classes(self) -> Integers:
        return with_momenta(self.labels, self.target)

    def recorded(self, growth: float) -> "Trial":
        """With its energy on record, `growth` times as large as on the last rung.

        The gains between rungs then tell the error better than the tail of one vector does.
        """
        record = (*self.record, self.energy)
        gains = -np.diff([energy for energy in record if math.isfinite(energy)])[-2:]
        if not gains.size or gains.min() <= 0:
            return replace(self, record=record)
        decay = _EARLY_DECAY if gains.size == 1 else math.log(gains[0] / gains[1], growth)
        decay = float(np.clip(decay, *_DECAY_RANGE))
        return replace(self, record=record, error=gains[-1] / (growth**decay - 1), decay=decay)

    def natural_orbitals(self) -> tuple[Reals, Reals]:
        """The occupations, averaged over the roots, and the orbitals over the caller's."""
        columns = [
            replace(part, values=np.ascontiguousarray(column[:, None]))
            for part in self.parts
            for column in part.values.T
        ]
        density = np.mean([density_matrices(c, 0, 1)[0].sum(axis=0) for c in columns], axis=0)
        negated, orbitals = eigenpairs(-(density + density.T) / 2, self.classes)
        return -negated, product(self.rotation, orbitals)

    def spare_open_shells(self) -> int:
        """For each root, beyond those that the spin needs."""
        count = int(np.count_nonzero(shells(self.natural_orbitals()[0]) == 1))
        return count // self.target.nroots - abs(self.parts[0].nelec[0] - self.parts[0].nelec[1])

    @cached_property
    def _spin_excess(self) -> Reals:
        """<S^2> - S(S + 1) of each column, for the lowest S that its electrons allow."""
        spin = abs(self.parts[0].nelec[0] - self.parts[0].nelec[1]) / 2
        squares = np.hstack([spin_square_matrix(part, 1).diagonal() for part in self.parts])
        return squares - spin * (spin + 1)

    def contamination(self) -> float:
        return float(self._spin_excess.max())

    def lifts(self) -> Reals:
        """What the spin penalty adds to each energy."""
        if self.target.spin is None:
            return np.zeros(len(self.energies))
        return self.target.spin.penalty * self._spin_excess

    def with_spin(self, spin: SpinTarget | None) -> "Trial":
        """The same vectors under another penalty, or none."""
        change = 0.0 if spin is None else spin.penalty * self._spin_excess
        energies = self.energies - self.lifts() + change
        return replace(self, target=replace(self.target, spin=spin), energies=energies)

    def with_least_penalty(self, target: Target) -> "Trial":
        """Under the target's penalty, if that is larger than its own."""
        own, wanted = self.target.spin, target.spin
        if own is None or wanted is None or own.penalty >= wanted.penalty:
            return self
        return self.with_spin(wanted)


def shells(filling: Reals) -> Integers:
    """0 for an empty orbital, 1 for an open shell and 2 for a filled one."""
    return np.digitize(filling, _OPEN).astype(np.int64)


def with_momenta(labels: Integers, target: Target) -> Integers:
    """The labels, with the axial momenta that those of a linear molecule leave out."""
    return labels if target.orbsym is None else labels + (target.orbsym // 10 << 8)


def heaviest(parts: Sequence[Expansion], size: int) -> list[Expansion]:
    """About the `size` basis functions of most weight, heaviest first, orthonormal again."""
    weights = [np.square(part.values).sum(axis=1) for part in parts]
    least = np.sort(np.concatenate(weights))[-size:][0]
    kept = []
    for part, own in zip(parts, weights, strict=True):
        count = max(min(np.count_nonzero(own >= least), size), math.ceil(size / len(parts) / 4))
        rows = part.rows(np.argsort(-own, kind="stable")[:count])
        kept.append(replace(rows, values=orthonormalised(rows.values)))
    return kept


def tail_error(parts: Sequence[Expansion], gaps: Sequence[float]) -> tuple[float, float]:
    """Roughly the roots' mean error, and the power a with which it falls as N^-a.

    A basis function gains about c^2 (H_ii - E), and `gaps` has each part's mean H_ii - E. If the
    lighter half of a vector gains g, and the next quarter 2^a g, then g / (2^a - 1) is to come.
    """
    last = before = _TINY
    for part, gap in zip(parts, gaps, strict=True):
        weights = np.sort(np.square(part.values).sum(axis=1))
        last += gap * weights[: part.size // 2].sum()
        before += gap * weights[part.size // 2 : 3 * part.size // 4].sum()
    decay = float(np.clip(math.log2(before / last), *_DECAY_RANGE))
    return last / (2**decay - 1) / sum(part.columns for part in parts), decay
