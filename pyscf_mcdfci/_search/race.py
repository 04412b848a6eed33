"""Finds the lowest states over all sectors, and spends effort only on roots that can still win.

A descent never leaves its sector, and inside one it can settle on the wrong state of a hidden
symmetry. So every sector is tried, each with a spare root above those that it is expected to
contribute. A root is out once its estimated exact energy lies clearly above the last winner's.
"""

import math
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from pyscf.lib.exceptions import WfnSymmetryError

from .._model.target import Target
from .._types import Reals
from .contender import Contender, Root
from .descent import Descent
from .guess import Seeds, warm_tau
from .monitor import Monitor, Snapshot
from .outcome import Solution

# The share of its estimated error by which an estimated exact energy may be off.
_DOUBT = 0.3
_MOST_HINDSIGHT = 30
# Before a descent has a trend, by the number of its assessments: how many times its estimate the
# true error may be. A few determinants of low diagonal energy flatter high spins, for instance.
_EARLY_FACTORS = {1: 3.5, 2: 1.8}
# A root that is not followed may sink, past the highest that is, by this share of that one's first
# error.
_UNFOLLOWED_SHARE = 0.4
# Roots above the winners, and roots of the wrong spin or momentum below them.
_MOST_SPARE = 9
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
                self._refuse_too_few(standings)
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
            # A scout is too small to overrun, and has to stay usable.
            seconds = monitor.seconds_left if until_size == math.inf else math.inf
            try:
                entry.descent.advance(goals, monitor.steps_left(self.steps), seconds)
            except TimeoutError:
                if not monitor.timed_out():
                    raise  # from a signal handler of the user's
                return "max_time"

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
        return Standings(
            eligible, winners, [root for root in roots if self._is_live(root, bar)], bar
        )

    def _is_live(self, root: Root, bar: float) -> bool:
        """Where some early estimates proved too small, no estimate of that size is trusted."""
        if root.limit <= bar + 1e-9 or root.limit - _MOST_HINDSIGHT * root.error > bar:
            return root.limit <= bar + 1e-9
        factor = max(entry.descent.model.hindsight(root.error) for entry in self.contenders)
        seen = len(root.contender.descent.model.assessments)
        factor = max(factor * (1 + _DOUBT), _EARLY_FACTORS.get(seen, 0))
        return root.limit - (factor - 1) * root.error <= bar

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

    def solution(self, constant: float, with_products: bool) -> Solution:
        standings = self.standings()
        chosen = self.chosen(standings)
        errors = self.snapshot(standings).errors
        parts, energies, places = [], [], []
        for entry in self.contenders:
            if own := [place for place, root in enumerate(chosen) if root.contender is entry]:
                weights = entry.rotation()[:, [chosen[place].index for place in own]]
                vectors = entry.descent.vectors(with_products=with_products)
                if not entry.warm:  # otherwise the signs are those of the caller's vectors
                    leading = np.einsum("nc,cs->ns", vectors.values[:1000], weights)
                    up, down = vectors.group.largest(
                        np.array([(sign * leading).max(axis=0, initial=0) for sign in (1, -1)])
                    )
                    weights = weights * np.where(up < down - 1e-9, -1, 1)
                parts.append(vectors.combined(weights))
                lowest = entry.descent.energies[0]
                energies.extend(lowest + (entry.descent.energies - lowest) @ weights**2)
                places.extend(own)
        slopes = np.array([root.contender.descent.model.slopes[root.index] for root in chosen])
        return Solution(parts, np.array(energies) + constant, errors[places], slopes[places])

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
        return (
            entry.warm
            or descent.one_block
            or len(descent.model.assessments) >= _ASSESSMENTS_TO_TRUST
        )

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
        """Adds roots to one sector that may hide a winner, or drops roots that are out."""
        if self.seeds is None:
            return False
        for entry in self.contenders:
            descent = entry.descent
            if descent.obstacle is not None:
                continue
            if extra := self._roots_to_add(entry, standings):
                self._widen(entry, extra)
                return True
            needed = self.live_count(entry, standings)
            trusted = len(descent.model.assessments) >= _ASSESSMENTS_TO_TRUST
            if 0 < needed < descent.roots and trusted and not descent.one_block:
                self.narrow(entry, needed)
                return True
        return False

    def _roots_to_add(self, entry: Contender, standings: Standings) -> int:
        """The set is grown for the roots that it has, so the others stay as rough as they began.

        They are known to be out only if the highest root is out by a part of that roughness.
        """
        if not self._may_widen(entry):
            return 0
        if entry.ceiling is not None:
            last = max((root.limit for root in standings.winners), default=math.inf)
            return int(entry.ceiling < last or standings.bar == math.inf)
        won = sum(root.contender is entry for root in standings.winners)
        spare = sum(root.has_spin and root.has_momentum for root in entry.roots()) - won
        most = _MOST_SPARE_IF_WHOLE if entry.descent.one_block else _MOST_SPARE
        top = entry.roots()[-1]
        first = entry.descent.model.assessments[0]
        roughness = max(first.errors[-1], first.energies[-1] - top.limit)
        if top.limit - _UNFOLLOWED_SHARE * roughness > standings.bar + 1e-9:
            return 0
        return max(0, min(most - spare, max(1, entry.descent.roots * 3 // 4)))

    def _widen(self, entry: Contender, extra: int) -> None:
        assert self.seeds is not None
        old = entry.descent
        roots = min(old.roots + extra, old.dimension)
        start, seeded = self.seeds.start(entry.sector, roots, old.vectors())
        old.engine.finish()
        grown = old.status.size > start.group.total(seeded)
        tau = min(old.tau, warm_tau(start, old.work)) if grown else None
        self.restart(entry, Descent(old.work, start, old.dimension, seeded=seeded, tau=tau))
        entry.ceiling = None

    def _refuse_too_few(self, standings: Standings) -> NoReturn:
        raise WfnSymmetryError(
            f"nroots={self.target.nroots}, but only {len(standings.eligible)} of the lowest states "
            "have the angular momentum of wfnsym. Ask for fewer, or use the D2h or C2v subgroup"
        )
