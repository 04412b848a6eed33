"""Which roots are the lowest, and what to do next: a pure function of the evidence.

A sector's solver never leaves its sector, and inside one it can settle on the wrong state of a
hidden symmetry. So every sector is tried, each with a spare root above those that it is expected to
contribute. A root is out once its estimated exact energy lies clearly above the last winner's.

Where the residual r = (H - E) c is known, no estimate is used: a state lower than E by d has an
amplitude of at most |r| / d in c, and the root is out once that is small.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._runtime.stops import Stop

# Trust in estimates. An estimated exact energy may be off by this share of its estimated error.
_DOUBT = 0.3
# With this many estimates a sector has a trend. Before that, by their number, the true error may
# be this many times the estimate: a few determinants of low diagonal energy flatter high spins.
_ESTIMATES_TO_TRUST = 3
_EARLY_FACTORS = {1: 3.5, 2: 1.8}
# Likewise where a root's own trend is in doubt. Such a winner aims this much lower, too.
_DOUBTED_FACTOR = 5
# No estimate is taken to be too small by more than this, or one bad start keeps all rivals in.
_MOST_UNDERESTIMATE = 30
# That amplitude. Iterations from a start with a random part raise a lower state's far beyond it.
_HIDDEN_AMPLITUDE = 0.015
# A witness's own estimate is believed up to this many times the one that it has refuted. So the
# error still vanishes with the descent's gains, should the witness have overrated its own.
_MOST_WIDENING = 30
# That estimate is rough, so it has no more to say once the descent has made up this share of it.
_MADE_UP = 0.5
# Energies this close are equal.
_ROUNDING = 1e-9

# Spare roots. One that is not followed may sink, past the highest that is, by this share of that
# one's first error.
_UNFOLLOWED_SHARE = 0.4
# Their cost grows as the square of their number, so there is a limit to those above the winners,
# and to those of the wrong spin or momentum below them.
_MOST_SPARE = 9
_MOST_SPARE_IF_WHOLE = 24
_MOST_REJECTED = 40
# Dense roots swap places during their first steps, so a spare one waits for this many; beside a
# single winner, until that has converged.
_STEPS_BEFORE_SPARE = 6
# Where they crowd, an iteration separates them slowly, and up to this many spare ones look on.
_MOST_SPARE_IF_CROWDED = 4
# A cluster that is wider than the block stalls it. After so many steps the block is doubled.
_STALL_STEPS, _STALL_STEPS_PER_ROOT = 300, 60
_MOST_IF_STALLED = 32
# This many roots of other spins beneath the winners call for a larger penalty, trend or not.
_MANY_INTRUDERS = 6

# Effort. A rival is looked at again once its error has fallen by this factor.
_RIVAL_STRIDE = 2.5
# A dense one can rest on a state above its own until its error is this small, whatever conv_tol.
_DENSE_RIVAL_TOLERANCE = 1e-8
# A root of another kind only has to be sharp enough to be sure of its kind.
_REJECTED_SLACK = 3
# A winner without a trend aims this much lower, so that it gets one before it stops.
_UNTRUSTED_TIGHTENING = 30
# Winners have to converge anyway, and the sharper they are, the sooner rivals are out.
_WINNER_PRIORITY = 4
# Of degenerate states, the caller's is kept: it counts as lower by this share of the tolerance.
_HEAD_START = 1 / 4
_LEAST_HEAD_START = 1e-11
_DENSE_ERROR = 1e-6  # dense roots are this good at any tolerance, and are told apart that well


@dataclass(frozen=True, eq=False)
class Root:
    sector: int  # a place in the list of evidence
    index: int  # within the sector, by ascending energy
    energy: float  # variational
    limit: float  # the estimated exact energy
    error: float  # when the limit was estimated
    has_spin: bool = True
    has_momentum: bool = True
    residual: float | None = None  # |r|, if it is known
    doubted: bool = False  # whether its own trend shows that the error cannot be trusted yet

    @property
    def wanted(self) -> bool:
        return self.has_spin and self.has_momentum


@dataclass(frozen=True)
class Evidence:
    """What is known of one sector. The fields from `estimates` on are a Forecast's."""

    roots: Sequence[Root]
    dimension: int
    whole: bool = False  # whether one step solves it
    warm: bool = False  # whether it continues the caller's vectors
    obstacle: Stop | None = None
    dropped_limit: float | None = None  # of the lowest root that was given up as too high
    estimates: int = _ESTIMATES_TO_TRUST
    roughness: float = 0.0
    underestimates: Sequence[tuple[float, float]] = ()
    capacity: float = math.inf  # how many states of the wanted spin it holds
    has_room: bool = True  # for more roots, in memory

    @property
    def dense(self) -> bool:
        return self.roots[0].residual is not None

    @property
    def has_trend(self) -> bool:
        return self.whole or self.estimates >= _ESTIMATES_TO_TRUST


@dataclass(frozen=True)
class Witness:
    """A variational energy of one of the lowest roots, found in other orbitals."""

    energy: float
    error: float  # its own estimate


@dataclass(frozen=True)
class Question:
    nroots: int
    tolerance: float
    resizable: bool = True  # whether sectors may change their number of roots
    may_penalise: bool = False  # whether the spin penalty may be raised
    crowding: float = 0.0  # roots that are closer than this crowd
    witnesses: Sequence[Witness] = ()  # one for each root, once they have refuted an estimate


@dataclass(frozen=True)
class Advance:
    sector: int
    goals: list[float]  # an error for each root


@dataclass(frozen=True)
class Widen:
    sector: int
    extra: int


@dataclass(frozen=True)
class Narrow:
    sector: int
    roots: int


@dataclass(frozen=True)
class Penalise:
    """States of other spins lie lower than the last winner, by up to `lift`."""

    lift: float


@dataclass(frozen=True)
class Finish:
    stop: Stop


@dataclass(frozen=True)
class TooFew:
    """The sectors do not hold `nroots` states of the wanted kind."""


Decision = Advance | Widen | Narrow | Penalise | Finish | TooFew


@dataclass(frozen=True)
class Standings:
    eligible: list[Root]  # of the wanted kind, by estimated exact energy
    winners: list[Root]
    chosen: list[Root]  # to return now: the lowest in their variational energy, ascending
    live: list[Root]  # of any kind: those not yet known to lie above the winners
    cutoff: float  # the highest that the last winner's exact energy can be
    distrust: float = 1.0  # by what factor the witnesses show the estimates to be too small

    def reach(self, sector: int) -> int:
        """How many of the sector's roots it takes to include the chosen ones."""
        return max((root.index + 1 for root in self.chosen if root.sector == sector), default=0)

    def needed(self, sector: int) -> int:
        """How many of the sector's roots it takes to include all that matter."""
        counting = (root for root in self.live if root.sector == sector and root in self.eligible)
        return max((root.index + 1 for root in counting), default=0)


def rank(sectors: Sequence[Evidence], question: Question) -> Standings:
    roots = [root for sector in sectors for root in sector.roots]
    eligible = [root for root in roots if root.wanted]
    if len(eligible) < question.nroots and not any(_may_widen(s, question) for s in sectors):
        # As in PySCF, states of other spins then follow, raised by the penalty.
        eligible = [root for root in roots if root.has_momentum]
    head_starts = [_head_start(sector, question.tolerance) for sector in sectors]
    eligible.sort(key=lambda root: root.limit - head_starts[root.sector])
    winners = eligible[: question.nroots]
    chosen = sorted(eligible, key=lambda root: root.energy - head_starts[root.sector])
    chosen = sorted(chosen[: question.nroots], key=lambda root: root.energy)
    if len(winners) < question.nroots:
        return Standings(eligible, winners, chosen, roots, math.inf)
    cutoff = max(min(root.limit + _DOUBT * root.error, root.energy) for root in winners)
    distrust = _distrust(winners, question.witnesses)
    live = [root for root in roots if _is_live(root, cutoff, distrust, sectors)]
    return Standings(eligible, winners, chosen, live, cutoff, distrust)


def refutes(witnesses: Sequence[Witness], standings: Standings) -> bool:
    """Whether one lies beneath what was taken for an exact energy."""
    pairs = zip(standings.winners, witnesses, strict=False)
    return any(witness.energy < root.limit - _ROUNDING for root, witness in pairs)


def decide(sectors: Sequence[Evidence], question: Question, standings: Standings) -> Decision:
    if question.may_penalise and (penalise := _penalising(sectors, standings)):
        return penalise
    if question.resizable and (resizing := _resizing(sectors, question, standings)):
        return resizing
    if len(standings.winners) < question.nroots:
        return TooFew()
    pending = unfinished(sectors, question, standings)
    able = [step for step in pending if sectors[step.sector].obstacle is None]
    if not able:
        obstacle = sectors[pending[0].sector].obstacle if pending else None
        return Finish(obstacle or Stop.CONVERGED)
    leading = {root.sector for root in standings.winners}
    return max(
        able,
        key=lambda step: (
            _urgency(sectors[step.sector], step.goals)
            * (_WINNER_PRIORITY if step.sector in leading else 1)
        ),
    )


def unfinished(
    sectors: Sequence[Evidence], question: Question, standings: Standings
) -> list[Advance]:
    """The sectors that have a root to sharpen."""
    goals = [[math.inf] * len(sector.roots) for sector in sectors]
    for root in standings.live:
        least = 0 if root.wanted else _REJECTED_SLACK * standings.winners[-1].error
        enough = question.tolerance
        if root.residual is not None:
            enough, least = min(enough, _DENSE_RIVAL_TOLERANCE), 0
        goals[root.sector][root.index] = max(enough, root.error / _RIVAL_STRIDE, least)
    for root in standings.winners:
        sector = sectors[root.sector]
        tightening = 1 if sector.warm or sector.has_trend else _UNTRUSTED_TIGHTENING
        tightening = max(tightening, _DOUBTED_FACTOR * root.doubted)
        goals[root.sector][root.index] = question.tolerance / max(tightening, standings.distrust)
    return [
        Advance(place, own) for place, own in enumerate(goals) if _urgency(sectors[place], own) > 0
    ]


def is_settled(sectors: Sequence[Evidence], standings: Standings) -> bool:
    """Whether only the winners are left to converge."""
    rivals = sum(root in standings.eligible for root in standings.live) - len(standings.winners)
    return not rivals and all(
        sectors[root.sector].estimates >= _ESTIMATES_TO_TRUST for root in standings.winners
    )


def close_rival(standings: Standings) -> Root | None:
    """The lowest other root, if it is within the errors of the last winner, yet not degenerate."""
    last, others = standings.winners[-1], standings.eligible[len(standings.winners) :]
    reach = (last.energy - last.limit) * standings.distrust
    near = (r for r in others if _ROUNDING < abs(r.limit - last.limit) < reach + r.energy - r.limit)
    return next((root for root in near if root in standings.live), None)


def gap_above(sectors: Sequence[Evidence], standings: Standings) -> float:
    """The least that the gap between the last winner and any other root is likely to be."""
    if not all(root.wanted for root in standings.live):
        return -math.inf  # without the root of another kind beneath it, a winner would sink
    others = [
        _lowest_possible(root, standings.distrust, sectors)
        for sector in sectors
        for root in sector.roots
        if root not in standings.winners
    ]
    others += [sector.dropped_limit for sector in sectors if sector.dropped_limit is not None]
    return min(others, default=math.inf) - standings.cutoff


def _head_start(sector: Evidence, tolerance: float) -> float:
    if sector.dense or sector.whole:
        tolerance = min(tolerance, _DENSE_ERROR)
    return sector.warm * max(_HEAD_START * tolerance, _LEAST_HEAD_START)


def _distrust(winners: Sequence[Root], witnesses: Sequence[Witness]) -> float:
    """The largest of (E - exact) / error, with the exact energy as the witness estimates it."""
    factor = 1.0
    for root, witness in zip(winners, witnesses, strict=False):
        if root.residual is None and root.energy > witness.energy - _MADE_UP * witness.error:
            above, error = root.limit + root.error - witness.energy, root.error + _ROUNDING
            widened = min(above + witness.error, max(above, 0) + _MOST_WIDENING * error)
            factor = max(factor, widened / error)
    return factor


def _is_live(root: Root, cutoff: float, distrust: float, sectors: Sequence[Evidence]) -> bool:
    if root.limit <= cutoff + _ROUNDING:
        return True
    if root.residual is not None:
        return root.residual > _HIDDEN_AMPLITUDE * (root.energy - cutoff)
    if root.limit - max(_MOST_UNDERESTIMATE, distrust) * root.error > cutoff:
        return False
    return _lowest_possible(root, distrust, sectors) <= cutoff


def _lowest_possible(root: Root, distrust: float, sectors: Sequence[Evidence]) -> float:
    """Where some early estimates proved too small, no estimate of that size is trusted."""
    if root.residual is not None:
        return root.energy - root.residual
    factor = max(distrust, *(_underestimate(sector, root.error) for sector in sectors))
    factor = max(factor * (1 + _DOUBT), _EARLY_FACTORS.get(sectors[root.sector].estimates, 0))
    if root.doubted and root.index == 0:
        factor = max(factor, _DOUBTED_FACTOR)
    return root.limit - (factor - 1) * root.error


def _underestimate(sector: Evidence, error: float) -> float:
    """By what factor the sector's estimates proved too small when they were about `error`."""
    _, factor = min(
        sector.underestimates,
        key=lambda past: abs(math.log((past[0] + 1e-300) / (error + 1e-300))),
        default=(0, 1),
    )
    return max(1.0, factor)


def _urgency(sector: Evidence, goals: list[float]) -> float:
    return max(root.error if root.error > goals[root.index] else 0 for root in sector.roots)


def _may_widen(sector: Evidence, question: Question) -> bool:
    rejected = sum(not root.wanted for root in sector.roots)
    return (
        question.resizable
        and sector.has_room
        and len(sector.roots) < sector.dimension
        and sum(root.has_spin for root in sector.roots) <= sector.capacity
        and (sector.whole or rejected < _MOST_REJECTED)
    )


def _penalising(sectors: Sequence[Evidence], standings: Standings) -> Penalise | None:
    """First estimates flatter high spins, so a few intruders wait for their sector's trend."""
    for sector in sectors:
        below = [r for r in sector.roots if not r.has_spin and r.limit <= standings.cutoff]
        if math.isinf(standings.cutoff):
            if len(below) >= _MANY_INTRUDERS:
                return Penalise(sector.roots[-1].limit - sector.roots[0].limit)
        elif below and (sector.has_trend or len(below) >= _MANY_INTRUDERS):
            return Penalise(standings.cutoff - below[0].limit)
    return None


def _resizing(
    sectors: Sequence[Evidence], question: Question, standings: Standings
) -> Widen | Narrow | None:
    """Adds roots to one sector that may hide a winner, or drops roots that are out."""
    for place, sector in enumerate(sectors):
        if sector.obstacle is not None:
            continue
        to_add = _dense_roots_to_add if sector.dense else _roots_to_add
        if _may_widen(sector, question) and (extra := to_add(sector, question, standings)):
            return Widen(place, extra)
        may_narrow = sector.has_trend and not (sector.whole or sector.dense)
        if may_narrow and 0 < (needed := standings.needed(place)) < len(sector.roots):
            return Narrow(place, needed)
    return None


def _dense_roots_to_add(sector: Evidence, question: Question, standings: Standings) -> int:
    """Enough that the highest is a spare one, which also guards against a missed state."""
    top, missing = sector.roots[-1], question.nroots - len(standings.winners)
    count = len(sector.roots)
    if count < _MOST_IF_STALLED and sector.estimates > _STALL_STEPS + _STALL_STEPS_PER_ROOT * count:
        return count
    if not missing:
        is_spare = top not in standings.winners if top.wanted else top.limit > standings.cutoff
        several = question.nroots > 1 and sector.estimates >= _STEPS_BEFORE_SPARE
        settled = several or top.error <= question.tolerance
        if is_spare:
            spare = sum(root not in standings.winners for root in sector.roots)
            crowded = top.energy < standings.cutoff + question.crowding and not sector.whole
            return min(spare, max(_MOST_SPARE_IF_CROWDED - spare, 0)) if crowded else 0
        if not (settled or sector.whole):
            return 0
    above = sum(root.limit > top.limit for root in standings.winners) + missing
    return 1 + min(above if top.wanted else above + 2, len(sector.roots))


def _roots_to_add(sector: Evidence, question: Question, standings: Standings) -> int:
    """The set is grown for the roots that it has, so the others stay as rough as they began.

    They are known to be out only if the highest root is out by a part of that roughness.
    """
    if sector.dropped_limit is not None:
        last = max((root.limit for root in standings.winners), default=math.inf)
        return int(sector.dropped_limit < last or standings.cutoff == math.inf)
    if sector.roots[-1].limit - _UNFOLLOWED_SHARE * sector.roughness > standings.cutoff + _ROUNDING:
        return 0
    won = sum(root in standings.winners for root in sector.roots)
    spare = sum(root.wanted for root in sector.roots) - won
    most = _MOST_SPARE_IF_WHOLE if sector.whole else _MOST_SPARE
    return max(0, min(most - spare, max(1, len(sector.roots) * 3 // 4)))
