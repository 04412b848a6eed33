"""Finds the lowest states over all sectors, and spends effort only on roots that can still win.

A descent never leaves its sector, and inside one it can settle on the wrong state of a hidden
symmetry. So every sector is tried, each with a spare root above those that it is expected to
contribute. A root is out once its estimated exact energy lies clearly above the last winner's.
"""

import math
from dataclasses import dataclass

import numpy as np
from pyscf.lib.exceptions import WfnSymmetryError

from .._model.target import Target
from .._types import Reals
from .contender import Contender, Root
from .descent import Descent
from .guess import Seeds, warm_tau
from .monitor import Monitor, Snapshot

# The share of its estimated error by which an estimated exact energy may be off.
_DOUBT = 0.25
# Roots above the winners, and roots of the wrong spin or momentum below them.
_MOST_SPARE = 2
_MOST_SPARE_IF_WHOLE = 24
_MOST_REJECTED = 40
_ASSESSMENTS_TO_TRUST = 3


@dataclass(frozen=True)
class Standings:
    eligible: list[Root]  # of the wanted kind, by estimated exact energy
    winners: list[Root]
    live: list[Root]  # of any kind: those not yet known to lie above the winners
    bar: float  # the highest that the last winner can be


class Race:
    def __init__(self, contenders: list[Contender], target: Target, seeds: Seeds | None) -> None:
        """Without seeds, each contender keeps the number of roots that it has."""
        self.contenders = contenders
        self.target = target
        self.seeds = seeds
        self._retired_steps = 0

    @property
    def steps(self) -> int:
        return self._retired_steps + sum(entry.descent.steps for entry in self.contenders)

    def forget_steps(self) -> None:
        self._retired_steps -= self.steps

    def run(self, monitor: Monitor, until_size: float = math.inf) -> str | None:
        """The stop reason; or None once a set has `until_size`, or only winners are left to do."""
        while True:
            standings = self.standings()
            if self._resize(standings):
                continue
            if len(standings.winners) < self.target.nroots:
                raise self._too_few(standings)
            work = [(entry, self._goals(entry, standings)) for entry in self.contenders]
            work = [(entry, goals) for entry, goals in work if self._urgency(entry, goals) > 0]
            able = [(entry, goals) for entry, goals in work if entry.descent.obstacle is None]
            monitor.observe(lambda: self.snapshot(standings), self.steps)  # noqa: B023
            if not able:
                return work[0][0].descent.obstacle if work else "converged"
            if reason := monitor.stop_reason(self.steps):
                return reason
            if until_size < math.inf and (
                self._settled(standings)
                or max(e.descent.status.size for e, _ in able) >= until_size
            ):
                return None
            leading = {id(root.contender) for root in standings.winners}
            # Winners have to converge anyway, and the sharper they are, the sooner rivals are out.
            entry, goals = max(
                able, key=lambda item: self._urgency(*item) * (4 if id(item[0]) in leading else 1)
            )
            entry.descent.advance(goals, monitor.steps_left(self.steps))

    def standings(self) -> Standings:
        roots = [root for entry in self.contenders for root in entry.roots()]
        eligible = [root for root in roots if root.has_momentum and root.has_spin]
        if len(eligible) < self.target.nroots and not any(map(self._may_widen, self.contenders)):
            # As in PySCF, states of other spins then follow, raised by the penalty.
            eligible = [root for root in roots if root.has_momentum]
        eligible.sort(key=lambda root: root.limit - self._head_start(root))
        winners = eligible[: self.target.nroots]
        if len(winners) < self.target.nroots:
            return Standings(eligible, winners, roots, math.inf)
        bar = max(root.limit + _DOUBT * root.error for root in winners)
        leader = min(winners, key=lambda root: root.error)

        def is_live(root: Root) -> bool:
            # If the leader's early estimates proved too small, a rival's are not trusted either.
            factor = leader.contender.descent.model.hindsight(leader.index, root.error)
            slack = (factor * (1 + _DOUBT) - 1) * root.error
            return root.limit - slack <= bar + 1e-9

        return Standings(eligible, winners, [root for root in roots if is_live(root)], bar)

    def chosen(self, standings: Standings) -> list[Root]:
        """The roots to return now: the lowest in their variational energy."""
        ranked = sorted(standings.eligible, key=lambda root: root.energy - self._head_start(root))
        return sorted(ranked[: self.target.nroots], key=lambda root: root.energy)

    def snapshot(self, standings: Standings) -> Snapshot:
        chosen = self.chosen(standings)
        energies = np.array([root.energy for root in chosen])
        own = [root.contender.descent.errors[root.index] for root in chosen]
        limits = np.sort([root.limit for root in standings.winners])
        entries = {id(root.contender): root.contender for root in chosen}.values()
        return Snapshot(
            energies,
            np.maximum(np.maximum(own, energies - limits), np.spacing(np.abs(energies) + 1)),
            sum(entry.descent.status.determinants for entry in entries),
        )

    def margin(self, standings: Standings) -> float:
        """The estimated gap between the last winner and the first other root."""
        if any(not (root.has_spin and root.has_momentum) for root in standings.live):
            return -math.inf  # without the root of another kind beneath it, a winner would sink
        others = [root.limit for root in standings.eligible[self.target.nroots :]]
        others += [entry.ceiling for entry in self.contenders if entry.ceiling is not None]
        return min(others, default=math.inf) - max(root.limit for root in standings.winners)

    def restart(self, entry: Contender, descent: Descent) -> None:
        self._retired_steps += entry.descent.steps
        entry.descent = descent

    def narrow(self, entry: Contender, roots: int) -> None:
        old = entry.descent
        entry.ceiling = entry.roots()[roots].limit
        start = old.vectors(with_products=True).combined(np.eye(old.roots)[:, :roots])
        old.engine.finish()
        model = old.model.narrowed(roots)
        self.restart(entry, Descent(old.work, start, old.dimension, tau=old.tau, model=model))

    def live_count(self, entry: Contender, standings: Standings) -> int:
        """How many of the sector's roots it takes to include all that matter."""
        eligible = {id(root) for root in standings.eligible}
        counting = [
            root for root in standings.live if root.contender is entry and id(root) in eligible
        ]
        return max((root.index + 1 for root in counting), default=0)

    @staticmethod
    def _head_start(root: Root) -> float:
        """Of degenerate states, the one that the caller started from is kept."""
        return root.contender.warm * max(root.contender.descent.work.settings.tolerance / 4, 1e-11)

    def _settled(self, standings: Standings) -> bool:
        holders = {id(root.contender): root.contender for root in standings.winners}.values()
        eligible = {id(root) for root in standings.eligible}
        return sum(id(root) in eligible for root in standings.live) == len(
            standings.winners
        ) and all(
            len(entry.descent.model.assessments) >= _ASSESSMENTS_TO_TRUST for entry in holders
        )

    def _goals(self, entry: Contender, standings: Standings) -> Reals:
        tolerance = entry.descent.work.settings.tolerance
        goals = np.full(entry.descent.roots, np.inf)
        for root in standings.live:
            if root.contender is entry:
                goals[root.index] = max(tolerance, root.error / 2.5)
                if not (root.has_spin and root.has_momentum):
                    # It only has to be sharp enough to be sure of its kind.
                    goals[root.index] = max(goals[root.index], 3 * standings.winners[-1].error)
        for root in standings.winners:
            if root.contender is entry:
                goals[root.index] = tolerance if self._has_trend(entry) else tolerance / 30
        return goals

    @staticmethod
    def _has_trend(entry: Contender) -> bool:
        """Whether its estimates rest on more than the sum of gains."""
        descent = entry.descent
        return entry.warm or descent.one_block or len(descent.model.assessments) >= _ASSESSMENTS_TO_TRUST

    @staticmethod
    def _urgency(entry: Contender, goals: Reals) -> float:
        return max(root.error if root.error > goals[root.index] else 0 for root in entry.roots())

    def _may_widen(self, entry: Contender) -> bool:
        rejected = sum(not (root.has_spin and root.has_momentum) for root in entry.roots())
        return (
            self.seeds is not None
            and entry.descent.roots < entry.descent.dimension
            and rejected < (math.inf if entry.descent.one_block else _MOST_REJECTED)
        )

    def _resize(self, standings: Standings) -> bool:
        """Adds roots to one sector whose highest is still live, or drops those that are out."""
        if self.seeds is None:
            return False
        for entry in self.contenders:
            descent, roots = entry.descent, entry.roots()
            trusted = len(descent.model.assessments) >= _ASSESSMENTS_TO_TRUST
            live = [root.index for root in standings.live if root.contender is entry]
            if roots[-1].index not in live:
                needed = self.live_count(entry, standings)
                if needed and trusted and not descent.one_block and descent.obstacle is None:
                    self.narrow(entry, needed)
                    return True
                continue
            won = sum(root.contender is entry for root in standings.winners)
            spare = sum(root.has_spin and root.has_momentum for root in roots) - won
            most = (
                _MOST_SPARE_IF_WHOLE if descent.one_block else _MOST_SPARE if won and trusted else 1
            )
            closed = entry.ceiling is not None and entry.ceiling > max(
                (root.limit for root in standings.winners), default=math.inf
            )
            if spare < most and not closed and descent.obstacle is None and self._may_widen(entry):
                self._widen(entry, max(1, descent.roots // 2 if spare <= 0 else 1))
                return True
        return False

    def _widen(self, entry: Contender, extra: int) -> None:
        assert self.seeds is not None
        old = entry.descent
        roots = min(old.roots + extra, old.dimension)
        start, seeded = self.seeds.start(entry.sector, roots, old.vectors())
        old.engine.finish()
        tau = min(old.tau, warm_tau(start, old.work)) if old.status.size > seeded else None
        self.restart(entry, Descent(old.work, start, old.dimension, seeded=seeded, tau=tau))
        entry.ceiling = None

    def _too_few(self, standings: Standings) -> Exception:
        return WfnSymmetryError(
            f"nroots={self.target.nroots}, but only {len(standings.eligible)} of the lowest states "
            "have the angular momentum of wfnsym. Ask for fewer, or use the D2h or C2v subgroup"
        )
