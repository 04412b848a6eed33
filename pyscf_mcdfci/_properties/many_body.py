"""The three-body density matrix, and the four-body one contracted with the integrals.

Both are spin-traced and normal-ordered, with norb^6 elements, and have each creator beside its
annihilator, as in PySCF. csrc/manybody/density_rows.hpp has the algorithm.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core import manybody
from .._runtime.ranks import Group
from .._runtime.types import Electrons, Reals
from .._vectors.expansion import fold
from .._vectors.sparse import SparseVector

MOST_ORBITALS = 56  # the core's limit, at which one array takes 250 GB
# A spin block is summed in about this many rounds at most, between which progress is shown. Threads
# wait for each other at the end of a round, so each gets several pieces in it.
_MOST_ROUNDS = 25
_LEAST_PIECES_PER_THREAD = 2


def tensor_bytes(norb: int) -> float:
    return 8.0 * norb**6


@dataclass(frozen=True)
class _SpinBlock:
    """The terms with `outer_rank` electrons of the spin `outer`, and the rest of the other."""

    outer: int
    outer_rank: int
    inner_rank: int
    weight: float


class ManyBodyDensities:
    """Of one vector, in the caller's orbitals. The sums are made in the vector's own.

    Every rank holds the whole vector and sums a part of the rows. The bits of the results depend
    neither on the threads nor on the ranks.
    """

    def __init__(
        self,
        share: SparseVector,
        space: tuple[int, Electrons],
        rotation: Reals | None,
        threads: int,
        group: Group,
    ) -> None:
        self.norb, self._nelec = space
        if self.norb > MOST_ORBITALS:
            raise MemoryError(
                f"a three-body density matrix of {self.norb} orbitals takes "
                f"{tensor_bytes(self.norb) / 1e9:.0f} GB: choose a smaller active space"
            )
        self._rotation, self._threads, self._group = rotation, threads, group
        folded = fold([share], *space, group).gathered()
        self._spins_alike = folded.parity != 0
        records = np.asarray(folded.unfolded(0)).ravel()
        records = records[records["coefficient"] != 0]
        self._strings = [np.ascontiguousarray(records[spin][:, 0]) for spin in ("alpha", "beta")]
        # The core's exact sums need a unit norm. Sorting makes its bits independent of the ranks.
        self._square = float(np.sum(np.sort(records["coefficient"] ** 2)))
        self._values = records["coefficient"] / np.sqrt(self._square or 1)

    @property
    def ndet(self) -> int:
        return len(self._values)

    def working_bytes(self, rank: int) -> float:
        """What the sums of this rank take, besides the two arrays of norb^6 numbers."""
        eri = np.zeros((self.norb,) * 4) if rank == 4 else None
        sizes = (
            self._sums(block, eri).bytes(threads=self._threads) for block in self._blocks(rank)
        )
        return float(max(sizes, default=0))

    def three_body(self, report: Callable[[float], None]) -> Reals:
        """dm3[p,a,q,b,r,c] = <p+ q+ r+ c b a>. `report` is told the fraction that is done."""
        return self._summed(None, report)

    def contracted_four_body(self, eri: Reals, report: Callable[[float], None]) -> Reals:
        """[p,a,q,b,r,c] = sum_ijk (ci|jk) <p+ q+ r+ j+ k i b a>, for `eri` of shape (norb,) * 4."""

        def in_own_orbitals() -> Reals:
            own = np.array(eri, order="C")
            if self._rotation is not None:
                manybody.transform_axes(own, self._rotation.T, threads=1)
            return own

        return self._summed(self._group.from_leader(in_own_orbitals), report)

    def _blocks(self, rank: int) -> list[_SpinBlock]:
        blocks = []
        for alpha in range(rank + 1):
            beta = rank - alpha
            if alpha > self._nelec[0] or beta > self._nelec[1]:
                continue
            if not (self._spins_alike and alpha < beta):
                weight = 2.0 if self._spins_alike and alpha > beta else 1.0
                fewer, more = sorted((alpha, beta))
                blocks.append(_SpinBlock(int(alpha > beta), fewer, more, weight))
        return blocks if self.ndet else []

    def _sums(self, block: _SpinBlock, eri: Reals | None) -> manybody.SpinSums:
        return manybody.SpinSums(
            self.norb,
            self._strings[block.outer],
            self._strings[1 - block.outer],
            self._values,
            spins_alike=self._spins_alike,
            outer_rank=block.outer_rank,
            inner_rank=block.inner_rank,
            eri=eri,
            weight=block.weight,
        )

    def _summed(self, eri: Reals | None, report: Callable[[float], None]) -> Reals:
        group = self._group
        half = np.zeros((self.norb,) * 6)
        blocks = self._blocks(3 if eri is None else 4)
        # The mixed blocks take nearly all the time.
        costs = np.array([0.1 + block.outer_rank for block in blocks])
        done = 0.0
        for block, cost in zip(blocks, costs / costs.sum(), strict=True):
            sums = self._sums(block, eri)
            weights = np.array(sums.weights)
            workers = group.total(self._threads)
            step = workers * max(len(weights) // (workers * _MOST_ROUNDS), _LEAST_PIECES_PER_THREAD)
            for pieces in np.split(np.arange(len(weights)), range(step, len(weights), step)):
                sums.add(pieces[group.rank :: group.size].tolist(), half, threads=self._threads)
                group.stop_point()
                done += cost * weights[pieces].sum() / (weights.sum() or 1)
                report(done)
            del sums
        if group.size > 1:
            for part in half:
                part[...] = group.sum(part)
        if self._rotation is not None:
            manybody.transform_axes(half, self._rotation, threads=self._threads)
        whole = np.empty_like(half)
        for p, q in np.ndindex(self.norb, self.norb):
            both = half[p, q].transpose(1, 2, 0, 3) + half[q, p].transpose(2, 1, 0, 3)
            whole[p, :, q] = self._square * both
        return whole


def undo_three_body_order(dm1: Reals, dm2: Reals, dm3: Reals) -> None:
    """Turns dm3 into <E_pa E_qb E_rc>, PySCF's `reorder=False`. dm2 is normal-ordered."""
    for q in range(len(dm1)):
        dm3[:, q, q] += dm2
        dm3[:, :, :, q, q] += dm2
        dm3[:, q, :, :, q] += dm2.transpose(0, 2, 3, 1)
        for r in range(len(dm1)):
            dm3[:, q, q, r, r] += dm1.T
