"""One sector's solver in the race for the lowest states, and the evidence that it gives."""

import numpy as np

from .._model.symmetry import Sector
from .._model.target import Target
from .._runtime.types import Reals
from .._sector.protocol import Forecast, SectorSolver
from .._sector.workspace import Workspace
from .character import Character, are_near, decisive_size
from .judge import Evidence, Root


class Contender:
    def __init__(
        self,
        sector: Sector,
        solver: SectorSolver,
        target: Target,
        work: Workspace,
        warm: bool = False,
    ) -> None:
        self.sector = sector
        self.solver = solver
        self.warm = warm  # whether it continues the caller's ci0
        self.dropped_limit: float | None = None  # see Evidence
        self._target = target
        self._work = work
        self._kinds: list[tuple[bool, bool]] = []
        self._kinds_of: Forecast | None = None

    def evidence(self, place: int) -> Evidence:
        solver, forecast = self.solver, self.solver.forecast
        if self._kinds_of is not forecast:
            self._kinds, self._kinds_of = self._find_kinds(), forecast
        numbers = (solver.energies.tolist(), forecast.limits.tolist(), forecast.errors.tolist())
        return Evidence(
            [
                Root(place, index, energy, limit, error, *self._kinds[index])
                for index, (energy, limit, error) in enumerate(zip(*numbers, strict=True))
            ],
            solver.dimension,
            solver.whole,
            self.warm,
            solver.obstacle,
            self.dropped_limit,
            forecast.estimates,
            forecast.roughness,
            forecast.underestimates,
        )

    def purifying_rotation(self) -> Reals:
        """From the solver's roots to ones that are pure where they are degenerate."""
        if not np.any(are_near(np.diff(self.solver.energies), self._uncertainty())):
            return np.eye(self.solver.roots)
        return self._character()[1]

    def spin_squares(self) -> Reals:
        """From the leading part of each root, which is enough for the log."""
        return self._character()[0].spin_squares

    def _find_kinds(self) -> list[tuple[bool, bool]]:
        """Whether each root has the wanted spin, and the wanted axial momentum."""
        if self._target.spin is None and self._target.axial is None:
            return [(True, True)] * self.solver.roots
        character, rotation = self._character()
        return list(
            zip(character.has_spin(rotation), character.has_momentum(rotation), strict=True)
        )

    def _uncertainty(self) -> float:
        return min(float(self.solver.errors.max()), self._work.settings.tolerance)

    def _character(self) -> tuple[Character, Reals]:
        solver, work = self.solver, self._work
        vectors = solver.vectors(decisive_size(solver.size))
        character = Character(vectors, self._target, work.problem.restricted, work.settings.threads)
        return character, character.purifying_rotation(solver.energies, self._uncertainty())
