"""One sector's solver in the race for the lowest states, and the evidence that it gives."""

import math

import numpy as np

from .._model.symmetry import Sector
from .._model.target import Target
from .._properties.spin import spin_square_matrix
from .._runtime.types import Reals
from .._sector.dense import DenseSector
from .._sector.dense_cost import dense_bytes
from .._sector.protocol import Forecast, SectorSolver
from .._sector.workspace import Workspace
from .._vectors.expansion import Expansion
from .character import Character, are_near
from .judge import Evidence, Root
from .regime import fits_in_memory


class Contender:
    def __init__(
        self,
        sector: Sector,
        solver: SectorSolver,
        target: Target,
        work: Workspace,
        warm: bool = False,
        capacity: float = math.inf,
    ) -> None:
        self.sector = sector
        self.solver = solver
        self.warm = warm  # whether it continues the caller's ci0
        self.dropped_limit: float | None = None  # see Evidence
        self.earlier_estimates = 0  # made by the run that this one resumes
        self._capacity = capacity
        self._has_room = True
        self._target = target
        self._work = work
        self._kinds: list[tuple[bool, bool]] = []
        self._kinds_of: Forecast | None = None

    @property
    def is_dense(self) -> bool:
        return isinstance(self.solver, DenseSector)

    def evidence(self, place: int) -> Evidence:
        solver, forecast = self.solver, self.solver.forecast
        if self._kinds_of is not forecast:
            self._kinds, self._kinds_of = self._find_kinds(), forecast
        unknown = [None] * solver.roots
        numbers = zip(
            solver.energies.tolist(),
            forecast.limits.tolist(),
            forecast.errors.tolist(),
            *zip(*self._kinds, strict=True),
            unknown if forecast.residuals is None else forecast.residuals.tolist(),
            forecast.doubted or [False] * solver.roots,
            strict=True,
        )
        return Evidence(
            [Root(place, index, *own) for index, own in enumerate(numbers)],
            solver.dimension,
            solver.whole,
            self.warm,
            solver.obstacle,
            self.dropped_limit,
            forecast.estimates + self.earlier_estimates,
            forecast.roughness,
            forecast.underestimates,
            self._capacity,
            self._has_room,
        )

    def finds_room(self, roots: int) -> bool:
        """For a dense solver with so many roots. After a no, the evidence says that it has none."""
        now, then = (dense_bytes(self._work, self.sector, n) for n in (self.solver.roots, roots))
        self._has_room = fits_in_memory(then - now, self._work.settings)
        return self._has_room

    def purifying_rotation(self) -> Reals:
        """From the solver's roots to ones that are pure where they are degenerate."""
        if not np.any(are_near(np.diff(self.solver.energies), self._uncertainty())):
            return np.eye(self.solver.roots)
        return self._character()[1]

    @property
    def penalty(self) -> float | None:
        return None if self._work.spin is None else self._work.spin.penalty

    def lifts(self, vectors: Expansion, weights: Reals) -> Reals:
        """What the penalty adds to the energies of `vectors`, the roots mixed by `weights`."""
        if self._work.spin is None or self._work.spin.is_last_resort:
            return np.zeros(vectors.columns)
        if isinstance(self.solver, DenseSector):
            squares = weights.T @ self.solver.spin_square_matrix() @ weights
        else:
            squares = spin_square_matrix(vectors, self._work.settings.threads)
        return self._work.spin.lifts(squares)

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
        solver = self.solver
        character = Character(solver, self.sector.parity, self._target, self._work)
        return character, character.purifying_rotation(solver.energies, self._uncertainty())
