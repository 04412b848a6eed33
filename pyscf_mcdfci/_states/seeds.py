"""Start vectors from the integrals alone."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from .._model.symmetry import Sector, determinant_labels
from .._runtime.types import Integers, Words
from .._sector.workspace import Workspace
from .._vectors.expansion import Expansion, open_shells, side_by_side

# Sectors up to this size are taken whole: one block then costs less than a round of selection.
WHOLE_SECTOR = 500
# Determinants of this share of the largest coefficient may be its partners under a rotation.
_PARTNER_SHARE = 0.6


def _seed_count(roots: int) -> int:
    """Enough for the spin couplings of each root's leading configurations."""
    return 60 + 25 * roots


class Seeds:
    """Each sector's basis functions of lowest diagonal energy."""

    def __init__(self, work: Workspace, sizes: dict[Sector, int], nroots: int) -> None:
        self._work, self._labels, self._sizes = work, work.labels, sizes
        self._whole = max(WHOLE_SECTOR, 2 * _seed_count(nroots))
        self._quota = 0
        self._found = np.zeros((0, 2, 1), dtype=np.uint64)
        self._found_labels: Integers = np.zeros(0, dtype=np.uint8)

    def is_whole(self, sector: Sector) -> bool:
        return self._sizes[sector] <= self._whole

    def determinants(self, sector: Sector, roots: int) -> Words:
        paired = self._work.problem.paired
        count = self._sizes[sector] if self.is_whole(sector) else _seed_count(roots)
        # The list of a label serves both parities, and only the even one has closed shells.
        quota = count * (2 if sector == Sector(0, -1) else 1)
        if sector.parity < 0 and self.is_whole(sector):
            quota = max(quota, self._sizes.get(Sector(sector.label, 1), 0))
        if quota > self._quota:
            self._quota = quota + quota // 2
            self._found = self._work.hamiltonian.low_determinants(paired=paired, quota=self._quota)
            self._found_labels = determinant_labels(self._found, self._labels)
        found = self._found[self._found_labels == sector.label]
        if sector.parity < 0:
            found = found[open_shells(found)]
        return np.asarray(found[:count])

    def start(
        self, sector: Sector, roots: int, known: Expansion | None = None
    ) -> tuple[Expansion, int]:
        """`roots` columns: the known ones, then new ones. Also how many seeds this rank has.

        A determinant has symmetries that no label shows (total spin, or a lattice's), and a descent
        keeps them. Pseudo-random columns have a part in every state.
        """
        determinants = self.determinants(sector, roots)
        size = len(determinants)
        have = 0 if known is None else known.columns
        count = max(roots - have, 1)
        random = np.random.default_rng([size, have])
        ranks = np.arange(size)[:, None]
        values = random.uniform(0.5, 1.5, (size, count)) * random.choice([-1.0, 1.0], (size, count))
        values /= 1 + (ranks / roots) ** 1.5  # so that the low determinants lead
        problem = self._work.problem
        fresh = Expansion(problem.norb, problem.nelec, sector.parity, determinants, values)
        fresh = fresh.spread_over(self._work.settings.group)
        if known is None:
            return fresh, fresh.size
        both = side_by_side(fresh, known)
        order = [*range(count, count + have), *range(roots - have)]
        return replace(both, values=np.ascontiguousarray(both.values[:, order])), fresh.size


def leading_functions(vectors: Expansion, with_partners: bool) -> Expansion:
    """One basis function for each column: those on which the columns are most independent.

    A state of definite axial momentum may need several of equal weight; `with_partners` keeps them.
    """
    whole, group = vectors.gathered(), vectors.group
    pivots = group.from_leader(
        lambda: scipy.linalg.qr(whole.values.T, mode="r", pivoting=True)[1][: whole.columns]
    )
    if not with_partners:
        return replace(whole.rows(pivots), values=np.eye(whole.columns)).spread_over(group)
    sizes = np.abs(whole.values)
    partners = np.flatnonzero(np.any(sizes > _PARTNER_SHARE * sizes.max(axis=0), axis=1))
    return whole.rows(np.union1d(pivots, partners)).spread_over(group)
