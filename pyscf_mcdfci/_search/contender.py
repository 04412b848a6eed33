"""One sector's entry in the race for the lowest states."""

from dataclasses import dataclass

import numpy as np

from .._model.symmetry import Sector
from .._model.target import Target
from .._types import Reals
from .character import Character, decisive_size
from .descent import Descent


@dataclass
class Root:
    """A root as last assessed."""

    contender: "Contender"
    index: int
    limit: float  # the estimated exact energy
    error: float
    has_spin: bool
    has_momentum: bool

    @property
    def energy(self) -> float:
        return self.contender.descent.status.energies[self.index]


class Contender:
    def __init__(
        self, sector: Sector, descent: Descent, target: Target, warm: bool = False
    ) -> None:
        self.sector = sector
        self.descent = descent
        self.target = target
        self.warm = warm  # whether it continues the caller's ci0
        # The estimated energy of the lowest root that was dropped as too high.
        self.ceiling: float | None = None
        self._roots: list[Root] = []
        self._judged: object = None

    def roots(self) -> list[Root]:
        assessment = self.descent.model.assessments[-1]
        if self._judged is not assessment:
            count = self.descent.roots
            has_spin = has_momentum = [True] * count
            if self.target.spin is not None or self.target.axial is not None:
                character, rotation = self._character()
                has_spin = character.has_spin(rotation)
                has_momentum = character.has_momentum(rotation)
            limits, errors = self.descent.model.limits.tolist(), assessment.errors.tolist()
            self._roots = [
                Root(
                    self, index, limits[index], errors[index], has_spin[index], has_momentum[index]
                )
                for index in range(count)
            ]
            self._judged = assessment
        return self._roots

    def retire(self) -> None:
        """Frees the engine now: roots refer back to their contender, so nothing else would."""
        self._roots = []
        del self.descent

    def rotation(self) -> Reals:
        """From the engine's roots to ones that are pure where they are degenerate."""
        gaps = np.diff(self.descent.energies)
        if not np.any(gaps < 100 * max(self._uncertainty(), 1e-9)):
            return np.eye(self.descent.roots)
        return self._character()[1]

    def _uncertainty(self) -> float:
        return min(float(self.descent.errors.max()), self.descent.work.settings.tolerance)

    def _character(self) -> tuple[Character, Reals]:
        descent = self.descent
        vectors = descent.vectors(decisive_size(descent.status.size))
        work = descent.work
        character = Character(vectors, self.target, work.problem.restricted, work.settings.threads)
        return character, character.purifying_rotation(descent.energies, self._uncertainty())
