"""Vectors as the engine holds them: over shared basis functions, spin-flipped pairs folded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._runtime.ranks import ALONE, Group
from .._runtime.types import Electrons, Reals, Words
from .shares import owned
from .sparse import SparseVector, blank_sparse, make_sparse, words_of


@dataclass(frozen=True)
class Expansion:
    """Columns of `values` over `determinants`, of shape (n, 2, words).

    With parity +1 or -1 a determinant |ab> names the function (|ab> + parity |ba>) / sqrt(2), or
    itself if it is a closed shell. `products` is H times the columns, where that is known. The
    rows are this rank's share of those in `group`.
    """

    norb: int
    nelec: Electrons
    parity: int
    determinants: Words
    values: Reals
    products: Reals | None = None
    group: Group = ALONE

    @property
    def size(self) -> int:
        return len(self.values)

    def total_size(self) -> int:
        return self.group.total(self.size)

    @property
    def columns(self) -> int:
        return int(self.values.shape[1])

    def combined(self, weights: Reals) -> "Expansion":
        """Linear combinations of the columns."""
        own = weights  # LAPACK need not round alike on all ranks, or choose the same signs
        weights = self.group.from_leader(lambda: own)
        if np.array_equal(weights, np.eye(self.columns)):
            return self

        def combine(array: Reals) -> Reals:
            # Not BLAS, whose bits vary with its threads.
            return np.asarray(np.einsum("nc,cs->ns", array, weights))

        products = None if self.products is None else combine(self.products)
        return replace(self, values=combine(self.values), products=products)

    def first_columns(self, count: int) -> "Expansion":
        return self.combined(np.eye(self.columns)[:, :count])

    def rows(self, selection: object) -> "Expansion":
        index = np.arange(self.size)[selection]  # type: ignore[call-overload]
        return replace(
            self, determinants=self.determinants[index], values=self.values[index], products=None
        )

    def leading(self, count: int) -> "Expansion":
        """About the first `count` rows of all ranks."""
        return self if count >= self.total_size() else self.rows(slice(self.group.share(count)))

    def spread_over(self, group: Group) -> "Expansion":
        """This rank's share, of an expansion that is whole or is spread in that way already."""
        if self.group is group:
            return self
        if self.group.size > 1:
            raise ValueError(
                f"the vector is spread over {self.group.size} ranks of another communicator: give "
                "the solver and load the same comm"
            )
        kept = owned(self.determinants, self.norb, group)
        products = None if self.products is None else self.products[kept]
        return replace(self.rows(kept), products=products, group=group)

    def gathered(self) -> "Expansion":
        """All rows on every rank."""
        determinants, values = map(self.group.gather, (self.determinants, self.values))
        return Expansion(self.norb, self.nelec, self.parity, determinants, values)

    def gram(self) -> Reals:
        return self.group.sum(np.einsum("ni,nj->ij", self.values, self.values))

    def open_shells(self) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
        return open_shells(self.determinants)

    def unfolded(self, column: int, length: int = 0, threads: int = 1) -> SparseVector:
        """One column over determinants, padded to at least `length` records."""
        vector = blank_sparse(max(length, self.unfolded_size(threads)), self.norb, self.nelec)
        _core.unfold(
            self.norb,
            self.determinants,
            self.values,
            parity=self.parity,
            column=column,
            records=words_of(vector),
            threads=threads,
        )
        return vector

    def unfolded_size(self, threads: int = 1) -> int:
        if not self.parity:
            return self.size
        arrays = self.determinants, self.values
        return _core.unfolded_size(self.norb, *arrays, parity=self.parity, threads=threads)


def open_shells(determinants: Words) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
    return np.asarray(np.any(determinants[:, 0] != determinants[:, 1], axis=1))


def merge(vectors: Sequence[SparseVector], norb: int, nelec: Electrons, group: Group) -> Expansion:
    """The vectors over the union of their determinants."""
    records = [words_of(vector) for vector in vectors]
    return Expansion(norb, nelec, 0, *_core.merge_records(norb, records, paired=False), group=group)


def parity_parts(
    vectors: Sequence[SparseVector], norb: int, nelec: Electrons, group: Group
) -> list[Expansion]:
    """The even and the odd part under spin flip, as far as they are more than rounding errors."""
    determinants, halves = _core.merge_records(norb, [words_of(v) for v in vectors], paired=True)
    named, partner = halves[:, 0::2], halves[:, 1::2]
    pairs = open_shells(determinants)
    noise = 1e-14 * np.maximum(halves.max(axis=0, initial=0), -halves.min(axis=0, initial=0))
    noise = group.largest(np.maximum(noise[0::2], noise[1::2]))
    parts = []
    for parity in (1, -1):
        values = named + partner if parity > 0 else named - partner
        values *= np.where(pairs, np.sqrt(0.5), parity > 0)[:, None]
        if group.any(np.any(np.abs(values) > noise)):
            part = Expansion(norb, nelec, parity, determinants, values, group=group)
            parts.append(part if parity > 0 or pairs.all() else part.rows(pairs))
    return parts


def fold(vectors: Sequence[SparseVector], norb: int, nelec: Electrons, group: Group) -> Expansion:
    """The vectors in the smallest basis that holds them exactly."""
    if nelec[0] == nelec[1] and len(parts := parity_parts(vectors, norb, nelec, group)) == 1:
        return parts[0]
    return merge(vectors, norb, nelec, group)


def side_by_side(first: Expansion, second: Expansion) -> Expansion:
    """The columns of two expansions of one parity, over the union of their basis functions."""
    columns = [
        make_sparse(part.determinants, column, part.norb, part.nelec)
        for part in (first, second)
        for column in part.values.T
    ]
    return replace(merge(columns, first.norb, first.nelec, first.group), parity=first.parity)
