"""Tells from the listed index orders whether the orbitals are real, so that (ij|kl) = (ij|lk).

A file over complex orbitals rarely contradicts itself: it leaves out the order that conservation
of momentum forbids, just as an ordinary file leaves out the orders that are equal.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._runtime.types import Flags, Reals
from .blocks import SIZEABLE, Terms, TwoBodyBlock
from .header import Header
from .momenta import conserves, momentum_transfers
from .records import Indices
from .tables import Storage, is_listed

_CROSSED = [0, 1, 3, 2]
# A molecule lists nearly all that its point group allows. Momenta forbid far more than the rest.
_FILLED_SHARE = 0.95
_ROUNDING = 1e-10


@dataclass(frozen=True)
class FourFold:
    """Evidence that the integrals have only 4-fold symmetry."""

    reason: str
    transfers: Indices  # as from `momentum_transfers`
    literal: bool  # whether an order that is not listed is zero even if it conserves momentum
    certain: bool  # False if an ordinary file in an unusual order would look the same


def four_fold_evidence(
    h1e: Sequence[Reals], blocks: Sequence[TwoBodyBlock], header: Header, storage: Storage
) -> FourFold | None:
    """`h1e` has a matrix for each spin that has orbitals of its own."""
    literal = all(block.lists_conjugates for block in blocks if not block.is_empty)
    if not (literal or header.axial_momenta or any(block.crossed for block in blocks)):
        return None
    listing = _Listing(h1e, blocks)
    if (conflict := listing.conflict(storage)) is not None:
        return FourFold(conflict, listing.transfers(), literal=True, certain=True)
    if (lone := next(listing.lone_orders(), None)) is None:
        return None
    if literal:
        return FourFold(listing.describe(lone), listing.transfers(), literal=True, certain=True)

    transfers = listing.transfers()
    exchange_only, witness = True, None
    for orbitals in listing.lone_orders():
        telling = orbitals[:, ~conserves(transfers, orbitals[_CROSSED])]
        if telling.size:
            witness = telling if witness is None else witness
            exchange_only &= not transfers[telling[0], telling[3]].any()
    if witness is not None:
        certain = header.announces_complex or not (exchange_only or listing.fills_point_group())
        return FourFold(listing.describe(witness), transfers, literal=False, certain=certain)
    return _axial_evidence(listing, header)


def _axial_evidence(listing: "_Listing", header: Header) -> FourFold | None:
    """NECI may list any one order, and leave it to SYMLZ to say which value that is."""
    if header.axial_momenta is None or len(header.axial_momenta) != header.norb:
        return None
    transfers = np.subtract.outer(header.axial_momenta, header.axial_momenta)
    for orbitals in listing.lone_orders():
        if not (conserves(transfers, orbitals) | conserves(transfers, orbitals[_CROSSED])).all():
            return None
    return FourFold("", transfers, literal=False, certain=False)


class _Listing:
    def __init__(self, h1e: Sequence[Reals], blocks: Sequence[TwoBodyBlock]) -> None:
        self._h1e, self._blocks = h1e, blocks
        self._norb = len(h1e[0])
        self._least = SIZEABLE * min(1.0, max(block.largest() for block in blocks))

    def conflict(self, storage: Storage) -> str | None:
        """Where the direct and the crossed value differ most, unless that is rounding."""
        worst, where = 0.0, ""
        for terms in self._terms():
            both = is_listed(terms.direct) & is_listed(terms.crossed)
            differences = storage.repeats.add(terms.direct[both], terms.crossed[both])
            if differences.max(initial=0) > worst:
                worst, place = differences.max(), np.flatnonzero(both)[differences.argmax()]
                orbitals = terms.orbitals[:, place]
                where = (
                    f"{self._name(orbitals)} = {float(terms.direct[place])!r} disagrees with "
                    f"{self._name(orbitals[_CROSSED])} = {float(terms.crossed[place])!r}"
                )
        return None if storage.repeats.is_rounding() else where

    def lone_orders(self) -> Iterator[Indices]:
        """The orbitals of the sizeable (ij|kl) beside which no (ij|lk) is listed."""
        for terms in self._terms():
            lone = terms.two_valued & (is_listed(terms.direct) != is_listed(terms.crossed))
            if (orbitals := self._sizeable(terms, lone)).size:
                yield orbitals

    def transfers(self) -> Indices:
        return momentum_transfers(self._relations(), self._norb * len(self._h1e))

    def fills_point_group(self) -> bool:
        """Whether reflections, under which twice any momentum is nothing, explain the zeros."""
        if len(self._blocks) > 1:
            return False
        doubled = np.outer([1, 0, 1, 0], np.arange(self._norb))
        irreps = momentum_transfers(itertools.chain(self._relations(), [doubled]), self._norb)
        _, pairs = np.unique(irreps[np.tril_indices(self._norb)], return_counts=True)
        listed = sum(
            np.count_nonzero(np.abs(terms.direct) + np.abs(terms.crossed) > _ROUNDING)
            for terms in self._terms()
        )
        return bool(listed >= _FILLED_SHARE * np.sum(pairs * (pairs + 1) // 2))

    def describe(self, lone: Indices) -> str:
        return f"{self._name(lone[:, 0])} is listed but {self._name(lone[_CROSSED, 0])} is not"

    def _relations(self) -> Iterator[Indices]:
        for spin, matrix in enumerate(self._h1e):
            p, q = np.nonzero(np.abs(matrix) > self._least)
            yield np.array([p, q, p, p]) + spin * self._norb
        for terms in self._terms():
            yield self._sizeable(terms, np.ones(len(terms.places), dtype=bool))

    def _sizeable(self, terms: Terms, among: Flags) -> Indices:
        """The orbitals in the order of each value."""
        direct, crossed = (among & (np.abs(x) > self._least) for x in (terms.direct, terms.crossed))
        return np.hstack([terms.orbitals[:, direct], terms.orbitals[_CROSSED][:, crossed]])

    def _terms(self) -> Iterator[Terms]:
        for block in self._blocks:
            yield from block.terms()

    def _name(self, orbitals: Indices) -> str:
        return "({} {}|{} {})".format(*orbitals % self._norb + 1)
