"""Start vectors from the caller's `ci0`."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from .._model.symmetry import Sector, Span, determinant_labels
from .._runtime.types import Electrons, Integers, Reals, Words
from .._sector.assessor import HEAVY_LINKS
from .._sector.workspace import USUAL_LINKS, Workspace
from .._vectors.expansion import Expansion, merge, parity_parts, side_by_side
from .._vectors.ladder import with_projection
from .._vectors.solution import Start
from .._vectors.sparse import SparseVector

# A sector or a direction with less of a vector's weight than this is contamination, not a state.
_SIZEABLE = 0.1
# Rows that shift the energy by this share of the tolerance in all are left out.
_NEGLIGIBLE_SHARE = 1e-3
# The heaviest determinants of a start are solved for together, as accurately as the seeds.
_LEAST_RELAXED, _RELAXED_SHARE = 4000, 1 / 16
_RELAXING_TOLERANCE = 1e-5
# A scout's determinants are looked for among this many times as many of the caller's.
_SEARCHED = 40
# A scout's root is one of the caller's if they overlap by more than about 1 / sqrt(2).
_SAME_STATE = 0.7
# Far more than there are orbitals, so that each orbital's sign is in some equation.
_SIGN_EQUATIONS = 2000


def warm_parts(
    start: Start, nelec: Electrons, work: Workspace, admitted: Collection[Sector]
) -> dict[Sector, Expansion]:
    """The start, which is for `nelec`, as the solvers of the admitted sectors take it."""
    problem, group = work.problem, work.settings.group
    if start.resumed is not None:
        parts = start.resumed.parts + start.resumed.rivals
        labels = [np.unique(determinant_labels(p.determinants, work.labels)) for p in parts]
        labels = [np.unique(group.gather(own)) for own in labels]
        found: dict[Sector, Expansion] = {}
        for own, part in zip(labels, parts, strict=True):
            sector = Sector(int(own[0]), part.parity)
            found[sector] = _joined(found[sector], part) if sector in found else part
        if all(len(own) == 1 for own in labels) and all(sector in admitted for sector in found):
            return found
    vectors = start.vectors if start.resumed is None else start.resumed.vectors(nelec)
    if not vectors:
        return {}
    moved = [with_projection(v, problem.norb, nelec, problem.nelec, group) for v in vectors]
    scale = max(work.hamiltonian.energy_scale, 0.1)
    found = split_by_sector(moved, work, _NEGLIGIBLE_SHARE * work.settings.tolerance / scale)
    return {sector: part for sector, part in found.items() if sector in admitted}


def _joined(first: Expansion, second: Expansion) -> Expansion:
    """Side by side, and with H c if both have it over the same rows."""
    same = np.array_equal(first.determinants, second.determinants)
    if first.products is None or second.products is None or not first.group.all(same):
        return side_by_side(first, second)
    values, products = np.hstack([first.values, second.values]), [first.products, second.products]
    return replace(first, values=values, products=np.hstack(products))


def relaxed(part: Expansion, work: Workspace) -> Expansion:
    """After one joint step over the heaviest determinants, which takes up most of a change of H."""
    engine, size = work.engine(part), part.total_size()
    count = min(size, max(_LEAST_RELAXED, int(_RELAXED_SHARE * size)))
    count = min(count, work.budget.largest_block(HEAVY_LINKS * USUAL_LINKS))
    engine.relax(count=count, heaviest=True, tolerance=_RELAXING_TOLERANCE)
    engine.finish()
    determinants, values, products = engine.store(most=size, with_products=True)
    return replace(part, determinants=determinants, values=values, products=products)


def split_by_sector(
    vectors: Sequence[SparseVector], work: Workspace, negligible: float
) -> dict[Sector, Expansion]:
    """Orthonormal columns for the sizeable parts that the vectors have in each sector.

    The smallest rows are left out, up to a weight of `negligible` in all.
    """
    problem, group = work.problem, work.settings.group
    if problem.paired:
        parts = parity_parts(vectors, problem.norb, problem.nelec, group)
    else:
        parts = [merge(vectors, problem.norb, problem.nelec, group)]
    norms = np.sqrt(sum((np.diag(part.gram()) for part in parts), np.zeros(len(vectors))))
    scales = np.diag(1 / np.where(norms > 0, norms, np.inf))
    result = {}
    for part in parts:
        weights = np.einsum("nc,nc,c->n", part.values, part.values, np.diag(scales) ** 2)
        part_labels = determinant_labels(part.determinants, work.labels)
        totals = group.sum(np.bincount(part_labels, weights, minlength=256))
        for label in np.flatnonzero(totals > _SIZEABLE):
            kept = (part_labels == label) & (weights > negligible / part.total_size())
            piece = part if kept.all() else part.rows(kept)
            if (directions := _orthonormal(scales @ piece.gram() @ scales)).size:
                result[Sector(int(label), part.parity)] = piece.combined(scales @ directions)
    return result


def _orthonormal(gram: Reals) -> Reals:
    """Combinations that are orthonormal, and the columns themselves where they nearly are."""
    present = np.flatnonzero(np.diag(gram) > _SIZEABLE)
    weights, directions = np.linalg.eigh(gram[np.ix_(present, present)])
    sizeable = weights > _SIZEABLE
    mixing = directions[:, sizeable] / np.sqrt(weights[sizeable])
    result = np.zeros((len(gram), np.count_nonzero(sizeable)))
    result[present] = mixing @ directions.T if sizeable.all() else mixing
    return result


def is_same_state(earlier: Expansion, scout: Expansion) -> bool:
    """For one column each."""
    shared = side_by_side(scout, earlier.leading(_SEARCHED * scout.total_size()))
    return bool(abs(shared.gram()[0, 1]) > _SAME_STATE)


def carry_over(earlier: Expansion, scout: Expansion) -> Expansion:
    """The earlier vectors in the present orbitals' signs, and the scout's roots that they lack."""
    if earlier.products is None:
        earlier = _with_matching_signs(earlier, scout)
    shared = side_by_side(scout, earlier.leading(_SEARCHED * scout.total_size()))
    overlaps = shared.gram()[: scout.columns, scout.columns :]
    directions, cosines, _ = np.linalg.svd(overlaps)
    covered = np.count_nonzero(cosines > _SAME_STATE)
    if covered == scout.columns:
        return earlier
    return side_by_side(earlier, scout.combined(directions[:, covered:]))


def _with_matching_signs(earlier: Expansion, scout: Expansion) -> Expansion:
    """Undoes sign changes of orbitals, each of which flips the determinants that occupy it once.

    The signs solve a linear system over GF(2), with the determinants that both vectors weigh most
    taken first.
    """
    group = scout.group
    both = side_by_side(scout, earlier.leading(_SEARCHED * scout.total_size())).rows(
        slice(scout.size)
    )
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
