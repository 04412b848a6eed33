"""Start vectors: from the integrals alone, or from the caller's `ci0`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from .._model.symmetry import Sector, Span, determinant_labels
from .._types import Integers, Reals, Words
from .._vectors.expansion import Expansion, merge, open_shells, parity_parts, side_by_side
from .._vectors.sparse import SparseVector
from . import schedule
from .descent import Workspace

# Sectors up to this size are taken whole, and solved in one block.
WHOLE_SECTOR = 500
_SIGN_EQUATIONS = 2000


def _seed_count(roots: int) -> int:
    return 60 + 25 * roots


class Seeds:
    """Each sector's basis functions of lowest diagonal energy."""

    def __init__(
        self, work: Workspace, labels: Integers, sizes: dict[Sector, int], nroots: int
    ) -> None:
        self._work, self._labels, self._sizes = work, labels, sizes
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
            self._found = self._work.hamiltonian.low_determinants(paired, self._quota)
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
        values /= 1 + (ranks / roots) ** 1.5
        problem = self._work.problem
        fresh = Expansion(problem.norb, problem.nelec, sector.parity, determinants, values)
        fresh = fresh.spread_over(self._work.settings.group)
        if known is None:
            return fresh, fresh.size
        both = side_by_side(fresh, known)
        order = [*range(count, count + have), *range(roots - have)]
        return replace(both, values=np.ascontiguousarray(both.values[:, order])), fresh.size


def split_by_sector(
    vectors: Sequence[SparseVector], work: Workspace, labels: Integers
) -> dict[Sector, Expansion]:
    """Orthonormal columns for the sizeable parts that the vectors have in each sector."""
    problem, group = work.problem, work.settings.group
    if problem.paired:
        parts = parity_parts(vectors, problem.norb, problem.nelec, group)
    else:
        parts = [merge(vectors, problem.norb, problem.nelec, group)]
    norms = np.sqrt(sum((np.diag(part.gram()) for part in parts), np.zeros(len(vectors))))
    scales = np.diag(1 / np.where(norms > 0, norms, np.inf))
    # Rows of this little weight in all cannot matter to the energy.
    negligible = 1e-3 * work.settings.tolerance / max(work.hamiltonian.energy_scale, 0.1)
    result = {}
    for part in parts:
        weights = np.einsum("nc,nc,c->n", part.values, part.values, np.diag(scales) ** 2)
        part_labels = determinant_labels(part.determinants, labels)
        totals = group.sum(np.bincount(part_labels, weights, minlength=256))
        for label in np.flatnonzero(totals > 0.1):
            kept = (part_labels == label) & (weights > negligible / part.total_size())
            piece = part if kept.all() else part.rows(kept)
            if (directions := _orthonormal(scales @ piece.gram() @ scales)).size:
                result[Sector(int(label), part.parity)] = piece.combined(scales @ directions)
    return result


def _orthonormal(gram: Reals) -> Reals:
    """Combinations that are orthonormal, and the columns themselves where they nearly are."""
    present = np.flatnonzero(np.diag(gram) > 0.1)
    weights, directions = np.linalg.eigh(gram[np.ix_(present, present)])
    sizeable = weights > 0.1
    mixing = directions[:, sizeable] / np.sqrt(weights[sizeable])
    result = np.zeros((len(gram), np.count_nonzero(sizeable)))
    result[present] = mixing @ directions.T if sizeable.all() else mixing
    return result


def carry_over(earlier: Expansion, scout: Expansion) -> Expansion:
    """The earlier vectors in the present orbitals' signs, and the scout's roots that they lack."""
    if earlier.products is None:
        earlier = _with_matching_signs(earlier, scout)
    shared = side_by_side(scout, earlier.leading(40 * scout.total_size()))
    overlaps = shared.gram()[: scout.columns, scout.columns :]
    directions, cosines, _ = np.linalg.svd(overlaps)
    covered = np.count_nonzero(cosines > 0.7)
    if covered == scout.columns:
        return earlier
    return side_by_side(earlier, scout.combined(directions[:, covered:]))


def _with_matching_signs(earlier: Expansion, scout: Expansion) -> Expansion:
    """Undoes sign changes of orbitals, each of which flips the determinants that occupy it once.

    The signs solve a linear system over GF(2), with the determinants that both vectors weigh most
    taken first.
    """
    group = scout.group
    both = side_by_side(scout, earlier.leading(40 * scout.total_size())).rows(slice(scout.size))
    agreement = both.values[:, 0] * both.values[:, scout.columns]
    best = _largest(agreement, _SIGN_EQUATIONS)
    votes = group.gather(agreement[best])
    lone = group.gather(both.determinants[best, 0] ^ both.determinants[best, 1])
    equations = Span()
    for row in _largest(votes, _SIGN_EQUATIONS):
        # Bit 0 is the right-hand side and bit 1 the overall sign; the orbitals follow.
        equation = int.from_bytes(lone[row].tobytes(), "little") << 2 | 2 | int(votes[row] < 0)
        if equations.reduce(equation) > 1:
            equations.add(equation)
    flips = np.zeros(earlier.norb + 2, dtype=np.int64)
    for pivot, equation in equations.rows.items():
        flips[pivot] = equation & 1
    if not flips[2:].any():
        return earlier

    def signs(determinants: Words) -> Reals:
        return 1.0 - 2.0 * determinant_labels(determinants, flips[2:])

    flipped, unchanged = group.sum([np.sum(agreement * signs(both.determinants)), agreement.sum()])
    if abs(flipped) <= abs(unchanged):
        return earlier
    return replace(earlier, values=earlier.values * signs(earlier.determinants)[:, None])


def _largest(values: Reals, most: int) -> Integers:
    return np.argsort(-np.abs(values), kind="stable")[: min(most, np.count_nonzero(values))]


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
    partners = np.flatnonzero(np.any(sizes > 0.6 * sizes.max(axis=0), axis=1))
    return whole.rows(np.union1d(pivots, partners)).spread_over(group)


def warm_tau(vectors: Expansion, work: Workspace) -> float:
    """The coarsest tau that still ranks determinants as weak as this vector's weakest."""
    scale = work.hamiltonian.energy_scale
    size = vectors.total_size()
    weak = vectors.group.nth_largest(np.abs(vectors.values).max(axis=1), size - size // 5)
    finest = np.sqrt(work.settings.tolerance * scale / size) / 30
    return schedule.rounded(float(np.clip(8 * scale * weak, finest, max(finest, 5e-3 * scale))))
