"""Finds the lowest states of a problem, in the orbitals that it is given in."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from .. import _core
from .._model.problem import Problem
from .._model.target import Target
from .._runtime.context import Context, Snapshot
from .._runtime.stops import Stop
from .._runtime.types import Reals
from .._sector.assessor import sampled_gains
from .._sector.descent import Descent
from .._sector.workspace import Workspace, make_workspace
from .._vectors.solution import Solution, Start
from . import judge
from .entrants import Entrants, Parts
from .outright import outright
from .race import Race, SpinIntrusion
from .sectors import Sectors, admitted_sectors
from .seeds import WHOLE_SECTOR
from .starts import is_same_state, warm_parts
from .unmixing import unmixed, unmixing_rotation
from .witnesses import Witnesses, WitnessSource

# When the real descent will start elsewhere, scouts stop at this size even with rivals left. It
# has to carry those to the end, so the size suffices to rule them out in a large basis.
_SCOUT_SIZE = 50000
# Beside the caller's vectors they stop at this share of those, so that a warm start stays cheap.
_SCOUT_SHARE = 1 / 8
# A vector that just met the tolerance must not fail it by the noise of another estimate.
KEPT_SLACK = 1.3
# A check by the dense solver is this much tighter than the result that it checks.
_CHECK_TIGHTENING = 50
# Each raise at least doubles the spin penalty, so this many span any spectrum.
_MOST_RAISES = 12
# Smaller sets are found again faster than they are kept, and leave little free heap to return.
_SIZEABLE_SET = 3000


def lowest_states(
    problem: Problem,
    target: Target,
    start: Start,
    context: Context,
    witness: WitnessSource | None = None,
) -> Solution:
    """An interrupt that leaves a result ends the search, and is kept in the context."""
    target = target.with_penalty(start.penalty)
    if (solution := outright(problem, target, start, context)) is not None:
        return context.uninterrupted(lambda: saved(solution, context))
    if (rotation := unmixing_rotation(problem, target, context.settings)) is not None:
        return unmixed(rotation, problem, target, start, context, _raced)
    return _raced(problem, target, start, context, witness)


def _raced(
    problem: Problem,
    target: Target,
    start: Start,
    context: Context,
    witness: WitnessSource | None = None,
) -> Solution:
    """Starts again with a larger spin penalty as long as other spins lie lower."""
    work, target, sectors = _prepared(problem, target, context)
    if start.is_resumed:  # it has to get past its set-up, however short the time
        work = replace(work, deadline=math.inf)
    warm, steps = warm_parts(start, problem.nelec, work, sectors.sizes), 0
    if (start.penalty or 0.0) != work.spin_penalty:
        warm = {sector: replace(part, products=None) for sector, part in warm.items()}
    for raises_left in range(_MOST_RAISES, -1, -1):
        may_penalise = sectors.capacities is not None and raises_left > 0
        entrants = Entrants(work, target, sectors, start, may_penalise)
        entrants.steps_before = steps
        driver = _Driver(work, entrants, context, Witnesses(witness, target, work, context))
        kept = dict(warm) if may_penalise else {}
        try:
            return driver.solve(start, warm, target.nroots)
        except SpinIntrusion as intrusion:
            assert target.spin is not None
            target = target.with_penalty(target.spin.penalty_to_lift(intrusion.lift))
            warm, steps = driver.progress(kept)
        finally:
            driver.close()
        start = Start(slope=start.slope, in_casscf=start.in_casscf)
        work, target, sectors = _prepared(problem, target, context)
    raise AssertionError("the last attempt cannot ask for a larger penalty")


def _prepared(
    problem: Problem, target: Target, context: Context
) -> tuple[Workspace, Target, Sectors]:
    saves, settings = context.save is not None, context.settings
    again = not context.is_first_start()
    work = make_workspace(problem, target, settings, saves_checkpoints=saves, had_room=again)
    sectors = admitted_sectors(work, target)
    if target.spin is not None and sectors.capacities is None:
        context.warn(
            "fewer than %d states of this symmetry have S = %g, so some roots have a higher spin, "
            "not multiplicity %g. Their energies include the spin penalty, as in PySCF.",
            *(target.nroots, target.spin.spin, 2 * target.spin.spin + 1),
        )
        target = replace(target, spin=target.spin.as_last_resort())
        work = make_workspace(problem, target, settings, saves_checkpoints=saves, had_room=True)
    return replace(work, deadline=context.deadline), target, sectors


class _Driver:
    """One attempt, with one spin penalty."""

    def __init__(
        self, work: Workspace, entrants: Entrants, context: Context, witnesses: Witnesses
    ) -> None:
        self._work, self._entrants, self._context = work, entrants, context
        self._regime, self._witnesses = entrants.regime, witnesses
        self._leading: Race | None = None  # the race whose standings an interrupt may return
        self._gap: float | None = None  # if it is known without that race
        self._exact: Reals | None = None  # the lowest energies, if the dense solver has found them

    def solve(self, start: Start, warm: Parts, nroots: int) -> Solution:
        context = self._context
        try:
            outcome = self._search(start, warm, nroots)
        except (KeyboardInterrupt, MemoryError) as error:
            # A failed allocation can leave ranks in different states. A signal cannot.
            if self._leading is None or (isinstance(error, MemoryError) and context.group.size > 1):
                raise
            if len(self._leading.standings().winners) < nroots:
                raise
            outcome = Stop.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Stop.MAX_MEMORY
            context.interruption = error
        return context.uninterrupted(
            lambda: saved(
                self._conclude(outcome) if isinstance(outcome, Stop) else outcome, context
            )
        )

    def progress(self, warm: Parts) -> tuple[Parts, int]:
        """The vectors and the count of steps with which another attempt goes on."""
        parts = {sector: replace(part, products=None) for sector, part in warm.items()}
        if self._leading is None:
            return parts, self._entrants.steps_before
        for entry in self._leading.contenders:
            if entry.solver.size > _SIZEABLE_SET and not entry.is_dense:
                parts[entry.sector] = entry.solver.vectors()
        return parts, self._leading.steps

    def close(self) -> None:
        """Frees the engines now, since an interrupt's traceback would keep them."""
        self._context.close_progress()
        contenders = [] if self._leading is None else self._leading.contenders
        large = any(entry.solver.size > _SIZEABLE_SET for entry in contenders)
        for entry in contenders:
            del entry.solver
        if large:
            _core.trim_heap()

    def _search(self, start: Start, warm: Parts, nroots: int) -> Stop | Solution:
        entrants, resumed = self._entrants, start.resumed
        if start.gap > 0 and sum(part.columns for part in warm.values()) == nroots:
            self._gap = start.gap
            return self._kept(warm, start) or self._run(entrants.following(warm), checked=False)
        if self._regime.knows:
            return self._run(entrants.dense(warm), must_step=start.is_resumed)
        unfinished = resumed is not None and resumed.stop is not Stop.CONVERGED
        if resumed and unfinished and len(warm) == len(entrants.sizes) and not self._prescribed:
            self._gap = 0.0
            race = entrants.resumed(warm, nroots, float(resumed.slopes.max()))
            return self._run(race, must_step=True)
        return self._compete(start, warm)

    @property
    def _prescribed(self) -> bool:
        return self._work.settings.prescribed

    def _compete(self, start: Start, warm: Parts) -> Stop | Solution:
        """Tries every sector from the integrals alone; the caller's vectors join where they fit."""
        given = bool(warm)
        race = self._entrants.seeded(warm)
        if warm or self._prescribed:
            # The scouts' vectors must not replace the caller's, or their checkpoint.
            self._leading = None if given else race
            size = max((_SCOUT_SHARE * p.total_size() for p in warm.values()), default=_SCOUT_SIZE)
            stop = race.scout(self._context, until_size=max(size, WHOLE_SECTOR))
            if stop and not warm:
                self._leading = race
                return stop
            if start.energies is not None and _scouts_agree(race, warm):
                gap = judge.gap_above(race.evidence(), race.standings())
                if kept := self._kept(warm, replace(start, gap=gap)):
                    return kept
            self._entrants.carry_over(race, warm)
            race = self._entrants.prescribed(race) if self._prescribed else race
        return self._run(race, checked=not start.in_casscf, must_step=start.is_resumed)

    def _kept(self, warm: Parts, start: Start) -> Solution | None:
        """The start itself, if a sample of its residual shows that it is good enough.

        That makes late CASSCF iterations cheap, and free of noise from the selection.
        """
        work = self._work
        if start.energies is None or len(warm) != 1 or self._prescribed or self._regime.knows:
            return None
        ((sector, part),) = warm.items()
        if self._entrants.seeds.is_whole(sector) or self._regime.fills(
            sector, part.total_size(), 1
        ):
            return None
        errors = start.slope * sampled_gains(work, part, start.energies - work.constant)
        if errors[0] > KEPT_SLACK * work.settings.tolerance:
            return None
        ndet = self._context.group.total(start.vectors[0].ndet)
        self._context.record(0, Snapshot(start.energies, errors, ndet))
        kept = Solution([part], start.energies, errors, np.array([start.slope]), gap=start.gap)
        return replace(kept, unchanged=True, penalty=start.penalty)

    def _run(self, race: Race, checked: bool = True, must_step: bool = False) -> Stop:
        """With `checked`, the descents' estimates are not the last word on the result."""
        self._leading = race

        def review(race: Race, finished: bool) -> bool:
            if self._regime.knows:
                return False
            if not finished and self._switched(race):
                return True
            if not checked or (finished and self._regime.affords_check(race.spent)):
                return False
            return self._witnesses.review(race, finished)

        stop = race.run(self._context, review, must_step)
        exact = all(entry.solver.whole or entry.is_dense for entry in race.contenders)
        if checked and stop is Stop.CONVERGED and not exact:
            return self._check(race) if self._regime.affords_check(race.spent) else stop
        return stop

    def _switched(self, race: Race) -> bool:
        """Hands all sectors or a winner's over to the dense solver, if it would finish sooner."""
        standings, solvers = race.standings(), [entry.solver for entry in race.contenders]
        descents = [place for place, solver in enumerate(solvers) if isinstance(solver, Descent)]
        if descents and self._regime.is_outrun_in_all(solvers, race.spent):
            for place in descents:
                self._entrants.make_dense(race, place, standings.reach(place))
            return True
        goal = self._regime.tolerance / standings.distrust
        for place in sorted({root.sector for root in standings.winners}):
            sector, solver = race.contenders[place].sector, race.contenders[place].solver
            if isinstance(solver, Descent) and self._regime.is_outrun(sector, solver, goal):
                self._entrants.make_dense(race, place, standings.reach(place))
                return True
        return False

    def _check(self, race: Race) -> Stop:
        """Solves all sectors densely. The short vectors stand if that bears them out."""
        standings, tolerance = race.standings(), self._regime.tolerance
        parts = {
            entry.sector: entry.solver.vectors().first_columns(count)
            for place, entry in enumerate(race.contenders)
            if (count := standings.reach(place))
        }
        for entry in race.contenders:
            entry.solver.release()
        dense = self._entrants.dense(parts, tolerance / _CHECK_TIGHTENING)
        chosen = [race.contenders[root.sector].sector for root in standings.chosen]
        for entry in dense.contenders:
            entry.warm = entry.sector in chosen
        if (stop := dense.run(self._context.aside())) is Stop.MAX_TIME:
            return stop
        found = dense.standings()
        exact = np.sort([root.limit for root in found.winners])
        sectors = [dense.contenders[root.sector].sector for root in found.winners]
        energies = np.array([root.energy for root in standings.chosen])
        if Counter(sectors) == Counter(chosen) and np.all(
            energies - exact <= KEPT_SLACK * tolerance
        ):
            self._gap, self._exact = judge.gap_above(dense.evidence(), found), exact
        else:
            dense.count_from(race.steps)
            self._leading = dense
        return Stop.CONVERGED

    def _conclude(self, stop: Stop) -> Solution:
        race, context = self._leading, self._context
        assert race is not None
        if stop is Stop.CONVERGED and self._exact is None:
            race.polish()
        standings, gap = race.standings(), self._gap
        if gap is None:
            gap = judge.gap_above(race.evidence(), standings) if stop is Stop.CONVERGED else 0.0
        if context.log is not None and self._exact is None:
            _report_doubts(race, standings, context)
        for entry in race.contenders:
            entry.solver.release()
        snapshot = race.snapshot(standings)
        solution = race.solution(stop, for_checkpoint=context.save is not None)
        if self._exact is not None:
            errors = snapshot.energies - self._work.constant - self._exact
            errors = np.clip(errors, np.spacing(abs(self._exact) + 1), self._regime.tolerance)
            snapshot = replace(snapshot, errors=errors)
            solution = replace(solution, errors=errors[np.argsort(solution.order)])
        context.record(race.steps, snapshot)
        return replace(solution, gap=gap)


def saved(solution: Solution, context: Context) -> Solution:
    """Writes the checkpoint, if there is one, and drops what only that needs."""
    if context.save is not None:
        context.save(replace(solution, rotation=context.rotation))
        return solution.without_products()
    return solution


def _scouts_agree(race: Race, warm: Parts) -> bool:
    """Whether they have ruled out all states but that of the caller's one vector."""
    standings = race.standings()
    entry = race.contenders[standings.winners[0].sector]
    return (
        judge.is_settled(race.evidence(), standings)
        and standings.winners[0].index == 0
        and entry.sector in warm
        and is_same_state(warm[entry.sector], entry.solver.vectors().first_columns(1))
    )


def _report_doubts(race: Race, standings: judge.Standings, context: Context) -> None:
    solvers = {root.sector: race.contenders[root.sector].solver for root in standings.chosen}
    for doubt in sorted({solver.forecast.doubt or "" for solver in solvers.values()} - {""}):
        context.note("the error estimate was widened: %s.", doubt.rstrip("."))
    if (rival := judge.close_rival(standings)) is not None:
        context.note(
            "another state lies about %.1e from the last root, which is within their errors, so "
            "it may be the lower one. A smaller conv_tol, or one more root, tells them apart.",
            abs(rival.limit - standings.winners[-1].limit),
        )
