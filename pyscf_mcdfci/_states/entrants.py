"""Makes the sectors' solvers, from seeds or from vectors, and the races between them."""

import math
from dataclasses import replace

import numpy as np

from .._model.symmetry import Sector, sector_sizes
from .._model.target import Target
from .._runtime.types import Reals
from .._sector.compression import warm_tau
from .._sector.dense import DenseSector
from .._sector.descent import Descent
from .._sector.estimate import ErrorModel
from .._sector.protocol import SectorSolver
from .._sector.workspace import Workspace
from .._vectors.expansion import Expansion, merge
from .._vectors.solution import Start
from .contender import Contender
from .judge import Question
from .race import Race
from .regime import Regime
from .sectors import Sectors
from .seeds import Seeds, leading_functions
from .starts import carry_over, relaxed

Parts = dict[Sector, Expansion]

# A saved set of this size has had a trend, and has dropped its spare roots if it has none.
_SEASONED_SIZE = 2000
_SEASONED_ESTIMATES = 2
_CROWDING = 0.01  # of the energy scale: see Question
# Rough scouts leave many roots in doubt, and each is dear in the caller's large set. The others
# come back if the winners end above them.
_MOST_CARRIED_RIVALS = 1


class Entrants:
    def __init__(
        self, work: Workspace, target: Target, sectors: Sectors, start: Start, may_penalise: bool
    ) -> None:
        self.sizes = sectors.sizes
        self.seeds = Seeds(work, self.sizes, target.nroots)
        self.regime = Regime(work, self.sizes, target.nroots, start)
        self.steps_before = 0
        self._work, self._target, self._sectors, self._start = work, target, sectors, start
        self._question = Question(
            target.nroots, self.regime.tolerance, True, may_penalise, _CROWDING * self.regime.scale
        )
        self._share = math.ceil(target.nroots / len(self.sizes))
        # Even spins first, so that they win a tie.
        self._order = sorted(self.sizes, key=lambda sector: -sector.parity)

    def seeded(self, warm: Parts) -> Race:
        """Descents from the integrals alone. It takes from `warm` the sectors solved whole."""
        work = self._work.automatic() if self._work.settings.prescribed else self._work
        contenders = []
        for sector in self._order:
            if len(self.seeds.determinants(sector, self._share + 1)):
                known = warm.pop(sector, None) if self.seeds.is_whole(sector) else None
                roots = max(self._share, 0 if known is None else known.columns) + 1
                descent = self._seeded(work, sector, roots, known)
                contenders.append(self._contender(sector, descent, known is not None))
        return self._race(contenders, self._question)

    def dense(self, warm: Parts, tolerance: float | None = None) -> Race:
        """Dense solvers in all sectors, which go on from the vectors where there are any."""
        contenders = [
            self._contender(sector, self._dense(sector, warm.get(sector)), sector in warm)
            for sector in self._order
        ]
        question = replace(self._question, tolerance=tolerance or self._question.tolerance)
        return self._race(contenders, question)

    def make_dense(self, race: Race, place: int, roots: int) -> None:
        """Keeps the sector's lowest `roots` as a start, or all where their number is fixed."""
        entry = race.contenders[place]
        entry.solver.release()
        start = entry.solver.vectors()
        if race.is_resizable:
            entry.dropped_limit = None
            solver = self._dense(entry.sector, start.first_columns(roots) if roots else None)
        else:
            solver = DenseSector(self._work, entry.sector, start.columns, start)
        race.replace(place, solver)

    def following(self, warm: Parts) -> Race:
        """For vectors that are known to be of the right states."""
        contenders = []
        for sector, part in warm.items():
            solver: SectorSolver
            if self.regime.knows:
                solver = DenseSector(self._work, sector, part.columns, part)
            elif self.seeds.is_whole(sector):
                solver = self._seeded(self._work, sector, part.columns, part)
            else:
                solver = self._warm_solver(sector, part, self._start.slope)
            contenders.append(Contender(sector, solver, Target(), self._work, warm=True))
        return self._race(contenders, Question(self._target.nroots, self.regime.tolerance, False))

    def resumed(self, saved: Parts, chosen: int, slope: float) -> Race:
        """An unfinished race, from the vectors of all its sectors."""
        contenders = []
        for sector in self._order:
            part = saved.pop(sector)
            if self.seeds.is_whole(sector):
                solver: SectorSolver = self._seeded(self._work, sector, part.columns, part)
            else:
                solver = self._warm_solver(sector, part, slope)
            contenders.append(entry := self._contender(sector, solver, warm=True))
            if part.total_size() > _SEASONED_SIZE and not entry.is_dense:
                entry.earlier_estimates = _SEASONED_ESTIMATES
                entry.dropped_limit = math.inf if part.columns <= chosen else None
        return self._race(contenders, self._question)

    def carry_over(self, race: Race, warm: Parts) -> None:
        """The caller's vectors take the place of the scouts that they are better than."""
        standings = race.standings()
        for place, entry in enumerate(race.contenders):
            if entry.sector not in warm:
                continue
            # Even where the scouts see no hope: the caller's vector may know better.
            won = sum(root.sector == place for root in standings.winners)
            most = max(won, warm[entry.sector].columns) + _MOST_CARRIED_RIVALS
            needed, scout = min(max(standings.needed(place), 1), most), entry.solver
            start = carry_over(warm.pop(entry.sector), scout.vectors().first_columns(needed))
            # A vector that no run of ours has shaped may be slower to converge than the scout.
            slope = max(float(scout.forecast.slopes.max()), self._start.slope)
            solver = self._warm_solver(entry.sector, start, slope)
            if solver.energies[:needed].sum() < scout.energies[:needed].sum():
                if needed < scout.roots:
                    entry.dropped_limit = scout.forecast.limits[needed]
                race.replace(place, solver)
                entry.warm = True

    def prescribed(self, scouts: Race) -> Race:
        """Starts again from single determinants, in the sectors that the scouts left standing."""
        work, standings = self._work, scouts.standings()
        problem, pairs = work.problem, work.rules.moves_pairs
        groups: dict[Sector, list[tuple[Expansion, Reals]]] = {}
        for place, entry in enumerate(scouts.contenders):
            if needed := standings.needed(place):
                start = entry.solver.vectors().first_columns(needed)
                if not entry.warm:
                    start = leading_functions(start, with_partners=self._target.axial is not None)
                sector = entry.sector if pairs else Sector(entry.sector.label, 0)
                groups.setdefault(sector, []).append((start, entry.solver.energies[:needed]))
        sizes = sector_sizes(work.labels, problem.nelec, problem.paired and pairs)
        winners = [scouts.contenders[root.sector].solver for root in standings.winners]
        contenders = []
        for sector, members in groups.items():
            start = members[0][0]
            if not pairs:
                columns = [part.unfolded(c) for part, _ in members for c in range(part.columns)]
                start = merge(columns, problem.norb, problem.nelec, start.group)
            bounds = np.sort(np.concatenate([energies for _, energies in members]))
            model = ErrorModel(np.ones(start.columns), bounds)
            model.stiffness = max(solver.forecast.stiffness for solver in winners)
            descent = Descent(work, start, sizes[sector], model=model)
            contenders.append(Contender(sector, descent, self._target, work))
        return self._race(contenders, Question(self._target.nroots, self.regime.tolerance, False))

    def _race(self, contenders: list[Contender], question: Question) -> Race:
        return Race(contenders, question, self.seeds, self._work.constant, self.steps_before)

    def _contender(self, sector: Sector, solver: SectorSolver, warm: bool) -> Contender:
        capacity = self._sectors.capacity(sector)
        return Contender(sector, solver, self._target, self._work, warm, capacity)

    def _seeded(
        self, work: Workspace, sector: Sector, roots: int, known: Expansion | None
    ) -> Descent:
        start, seeded = self.seeds.start(sector, min(roots, self.sizes[sector]), known)
        return Descent(work, start, self.sizes[sector], seeded=seeded)

    def _dense(self, sector: Sector, start: Expansion | None) -> DenseSector:
        """A start may be of the wrong state, so a new root stands beside it."""
        roots = self._share if start is None else start.columns + 1
        return DenseSector(self._work, sector, min(roots, self.sizes[sector]), start)

    def _warm_solver(self, sector: Sector, part: Expansion, slope: float) -> SectorSolver:
        work, start = self._work, self._start
        if self.regime.fills(sector, part.total_size(), part.columns):
            return DenseSector(work, sector, part.columns, part)
        # An anchor takes up the change better, and one state's energy is stationary in CASSCF.
        covered = start.anchor or (start.in_casscf and self._target.nroots == 1)
        free = not work.settings.prescribed and work.settings.max_steps != 0
        if free and not covered and part.products is None:
            part = relaxed(part, work)
        model = ErrorModel(np.full(part.columns, slope))
        return Descent(work, part, self.sizes[sector], tau=warm_tau(part, work), model=model)
