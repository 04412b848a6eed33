"""Calls for energies from better orbitals, to test a descent's estimates against them.

Which state is lowest does not depend on the orbitals, but what a second-order estimate is worth
does. In poor ones it can miss nine tenths of the error, and show no sign of it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._model.target import Target
from .._runtime.advice import BudgetError, either
from .._runtime.context import Context
from .._sector.workspace import Workspace
from .._vectors.expansion import Expansion
from .._vectors.solution import Solution
from . import judge
from .judge import Witness
from .race import Race

# Gives the lowest states in good orbitals at about that size, or None if the leading part of the
# present vectors shows that there are no better ones.
WitnessSource = Callable[[Target, Sequence[Expansion], int], Solution | None]

# A witness has this share of the descent's size, so that it costs little beside it.
_SHARE = 0.1
_LEAST_SIZE = 1000
_MOST_SIZE = 100_000
# One is called when the set has reached this size, and again each time it has grown by this factor.
_FIRST_CALL = 10_000
_GROWTH = 10
# A witness also turns the integrals many times, at norb^5 each. Up to this many orbitals that takes
# a second or two; beyond, this much of it costs as much as one determinant of the descent.
_CHEAP_ORBITALS = 44
_TURNS_PER_DETERMINANT = 1500


class Witnesses:
    def __init__(
        self, source: WitnessSource | None, target: Target, work: Workspace, context: Context
    ) -> None:
        self._source, self._target, self._context = source, target, context
        self._constant = work.constant
        # The size from which a descent costs more than the turning of the integrals.
        self._least_size = (work.problem.norb**5 - _CHEAP_ORBITALS**5) / _TURNS_PER_DETERMINANT
        self._due_at = _FIRST_CALL
        self._called = self._advised = False
        self._lowest: list[Witness] = []  # for each root, of all calls
        self._heard = True  # whether the race knows those

    def review(self, race: Race, finished: bool) -> bool:
        """Whether the race has a new witness to go by.

        Early estimates of the exact energy are often too low. So a witness that does not refute
        them waits, and is held against all later ones.
        """
        if self._source is None and self._heard:
            return False
        standings = race.standings()
        if self._source is not None and (size := self._due_size(race, standings, finished)):
            self._call(self._source, race, standings, size)
        if self._heard or not judge.refutes(self._lowest, standings):
            return False
        self._context.note(
            "other orbitals give an energy %.1e below the estimated exact one. The estimate is "
            "widened to match.",
            max(r.limit - w.energy for r, w in zip(standings.winners, self._lowest, strict=False)),
        )
        race.hear(self._lowest)
        self._heard = True
        return True

    def _due_size(self, race: Race, standings: judge.Standings, finished: bool) -> int:
        """The winners' size if a call is due, and otherwise 0."""
        solvers = [race.contenders[root.sector].solver for root in standings.winners]
        size = max(solver.determinants for solver in solvers)
        if size < self._least_size or (size < self._due_at and (self._called or not finished)):
            return 0
        exact = all(entry.solver.whole or entry.is_dense for entry in race.contenders)
        return 0 if exact else size

    def _call(
        self, source: WitnessSource, race: Race, standings: judge.Standings, size: int
    ) -> None:
        self._called, self._due_at = True, max(_GROWTH * size, _FIRST_CALL)
        leading = [
            race.contenders[root.sector].solver.vectors(_LEAST_SIZE).first_columns(root.index + 1)
            for root in standings.winners
        ]
        wanted = int(np.clip(_SHARE * size, _LEAST_SIZE, _MOST_SIZE))
        try:
            found = source(self._target, leading, wanted)
        except BudgetError:
            self._context.note("max_memory leaves no room to test the estimate in other orbitals.")
            found = None
        if found is None:
            self._source = None
            return
        witnesses = [
            Witness(found.energies[root] - self._constant, found.errors[root])
            for root in found.order
        ]
        self._advise(standings.chosen[0].energy - witnesses[0].energy, size)
        pairs = zip(witnesses, self._lowest or witnesses, strict=True)
        self._lowest = [min(pair, key=lambda witness: witness.energy) for pair in pairs]
        self._heard = False

    def _advise(self, gain: float, size: int) -> None:
        if gain > 0 and not self._advised and size >= _LEAST_SIZE / _SHARE:
            self._advised = True
            self._context.note(
                "a trial in other orbitals is lower by %.1e with far fewer determinants. This run "
                "would gain much from %s.",
                gain,
                either('orbitals="optimised"', "--orbitals optimised"),
            )
