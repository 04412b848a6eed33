"""Rotates the orbitals of a list of determinants, one pair at a time.

A rotation by t of the orbitals p and q mixes each determinant that has just one of them, in either
spin, with its partner that has the other: c' = cos(t) c +- sin(t) c(partner).
"""

from collections.abc import Iterator

import numpy as np

from .. import _core
from .._runtime.types import Reals, Words

_ROUNDING = 1e-15


def rotated_determinants(records: Words, u: Reals, most: int | None = None) -> tuple[Words, Reals]:
    """The vector of these records, in the orbitals that are the columns of `u`.

    Exact, unless it would grow past `most` determinants: then the smallest are dropped on the way.
    """
    norb = len(u)
    present = records[records[:, -1].view(float) != 0]
    determinants = present[:, :-1].reshape(len(present), 2, (norb + 63) // 64)
    values = present[:, -1].view(float)
    remainder = np.array(u)
    for p, q, cos, sin in _givens(remainder):
        for spin in range(2):
            determinants, values = _largest(determinants, values, most)
            determinants, values = _turned(determinants, values, norb, spin, (p, q), cos, sin)
    for p in np.flatnonzero(np.diag(remainder) < 0).tolist():
        lone = _has(determinants[:, 0], p) != _has(determinants[:, 1], p)
        values = np.where(lone, -values, values)
    return _largest(determinants, values, most)


def _givens(u: Reals) -> Iterator[tuple[int, int, float, float]]:
    """Reduces `u` in place to signs. The new orbital p is cos p + sin q, and q is cos q - sin p.

    Each column's largest element is swapped to the diagonal first. The other angles are then as
    small as they can be, and the vector stays as short as it can.
    """
    for p in range(len(u)):
        largest = p + int(np.abs(u[p:, p]).argmax())
        if largest != p:
            u[[p, largest]] = u[largest].copy(), -u[p]
            yield p, largest, 0.0, 1.0
        for q in range(p + 1, len(u)):
            if abs(u[q, p]) > _ROUNDING:
                angle = np.arctan(u[q, p] / u[p, p])
                cos, sin = np.cos(angle), np.sin(angle)
                u[[p, q]] = cos * u[p] + sin * u[q], cos * u[q] - sin * u[p]
                yield p, q, cos, sin


def _turned(
    determinants: Words,
    values: Reals,
    norb: int,
    spin: int,
    pair: tuple[int, int],
    cos: float,
    sin: float,
) -> tuple[Words, Reals]:
    p, q = pair
    words = determinants.shape[2]
    in_p, in_q = (_has(determinants[:, spin], orbital) for orbital in pair)
    moving = in_p != in_q
    partners = determinants[moving]
    crossed = np.bitwise_count(partners[:, spin] & _mask(1 << q, 2 << p, words)).sum(axis=1)
    partners[:, spin] ^= _mask(1 << p | 1 << q, 0, words)
    moved = np.where(in_p[moving] == (crossed % 2 == 1), sin, -sin) * values[moving]
    both = np.concatenate([determinants, partners]).reshape(-1, 2 * words)
    terms = np.concatenate([np.where(moving, cos, 1.0) * values, moved])
    records = np.column_stack([both, terms.view(np.uint64)])
    determinants, sums = _core.merge_records(norb, [records], paired=False)
    return determinants, sums[:, 0]


def _has(strings: Words, orbital: int) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
    return np.asarray(strings[:, orbital // 64] >> np.uint64(orbital % 64) & np.uint64(1) == 1)


def _mask(bits: int, less: int, words: int) -> Words:
    return np.frombuffer((bits - less).to_bytes(8 * words, "little"), dtype=np.uint64)


def _largest(determinants: Words, values: Reals, most: int | None) -> tuple[Words, Reals]:
    if most is None or len(values) <= most:
        return determinants, values
    sizes = np.abs(values)
    kept = sizes >= np.partition(sizes, -most)[-most]
    return determinants[kept], values[kept]
