"""A caller's arrays of integrals, checked, symmetrised and packed into copies."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from pyscf import ao2mo

from .._runtime.types import Integers, Reals
from .asymmetry import Asymmetry
from .pages import untouched_zeros

# The core keeps squares of integrals in single precision.
_LARGEST = 1e15
# An asymmetry of this size, relative to the largest integral, needs no closer look.
_PLAIN_ROUNDING = 1e-7
_CHUNK = 1 << 18
# Up to here the places of all equivalent elements are kept, so that packing is a single gather.
_TABULATED_ORBITALS = 16
_PAIR_EXCHANGE = "(pq|rs) = (rs|pq)"


class Unshared(np.ndarray[Any, Any]):
    """Packed integrals that nobody else will change, so that they need no copy."""


def pair_count(size: int) -> int:
    return size * (size + 1) // 2


def chunks(array: Reals) -> Iterator[Reals]:
    flat = array.reshape(-1)
    return (flat[start : start + _CHUNK] for start in range(0, flat.size, _CHUNK))


def real_array(value: Any, name: str) -> Reals:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a regular array: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, and only real integrals are supported: use real orbitals, "
            f"or pass {name}.real if the imaginary part is zero"
        )
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"{name} has the type {type(value).__name__}: give an array of real numbers"
        )
    real = np.asarray(array, dtype=np.float64, order="C")
    if real.size <= 8**4 and np.vdot(real, real) < _LARGEST**2:  # the quickest test for few
        return real
    if not max(real.max(), -real.min()) < _LARGEST:
        bad = next(x for chunk in chunks(real) for x in chunk[~(np.abs(chunk) < _LARGEST)])
        raise ValueError(f"{name} contains {bad}: all values must be finite, and below 1e15")
    return real


def symmetric_matrix(h1e: Reals) -> Reals:
    worst = (h1e - h1e.T).max()
    if worst > _PLAIN_ROUNDING:
        _require_rounding([np.array([h1e, h1e.T])], worst, "h1e", ["h[p,q] = h[q,p]"])
    return (h1e + h1e.T) * 0.5


def packed(value: Any, norb: int, name: str, same_spin: bool = True) -> Reals:
    """(pq|rs) from any of PySCF's forms: packed 8-fold, or 4-fold between two spins."""
    eri = real_array(value, name).reshape(-1)
    npair = pair_count(norb)
    shape = (pair_count(npair),) if same_spin else (npair, npair)
    if eri.size == (shape[0] if same_spin else npair**2):
        if isinstance(value, Unshared):
            return eri.reshape(shape)
        return eri.reshape(shape).copy() if eri.size <= _CHUNK else _joined(chunks(eri), shape)
    if eri.size == pair_count(npair):
        return np.asarray(ao2mo.restore(4, eri, norb))
    if eri.size not in (npair**2, norb**4):
        raise ValueError(
            f"{name} has the shape {np.shape(value)}: with norb={norb} it must be {(norb,) * 4}, "
            f"{(npair, npair)} or ({pair_count(npair)},)"
        )
    form = (norb, eri.size == norb**4, same_spin)
    places = _all_places if norb <= _TABULATED_ORBITALS else _places
    rules = ["(pq|rs) = (pq|sr)", "(pq|rs) = (qp|rs)", "(pq|rs) = (qp|sr)"] if form[1] else []
    rules += [_PAIR_EXCHANGE] * (len(rules) + 1)
    return _averaged(lambda: map(eri.take, places(*form)), shape, name, rules)


def _places(norb: int, unpacked: bool, same_spin: bool) -> Iterator[Integers]:
    """Blocks [equivalent element, packed element] of flat places in the caller's array."""
    p, q = np.tril_indices(norb)
    npair = len(p)
    pairs, width = (
        ([p * norb + q, q * norb + p], norb**2) if unpacked else ([np.arange(npair)], npair)
    )
    step = max(1, _CHUNK // (8 * npair))
    for start in range(0, npair, step):
        stop = min(start + step, npair)
        last_columns = np.arange(start, stop) if same_spin else np.full(stop - start, npair)
        rows, columns = np.nonzero(np.arange(npair) <= last_columns[:, None])
        sides = [(left[rows + start], right[columns]) for left in pairs for right in pairs]
        sides += [(right, left) for left, right in sides if same_spin]
        yield np.array([left * width + right for left, right in sides])


@functools.lru_cache(maxsize=16)
def _all_places(norb: int, unpacked: bool, same_spin: bool) -> list[Integers]:
    return [np.hstack(list(_places(norb, unpacked, same_spin)))]


def _averaged(
    images: Callable[[], Iterable[Reals]], shape: tuple[int, ...], name: str, rules: list[str]
) -> Reals:
    """The mean over the rows of `images`. Elements that agree keep their bits."""
    worst = 0.0

    def means() -> Iterator[Reals]:
        nonlocal worst
        for block in images():
            excess = block[1:] - block[0]
            worst = max(worst, np.abs(excess).max())
            yield block[0] + excess.sum(axis=0) / len(block)

    result = _joined(means(), shape)
    if worst > _PLAIN_ROUNDING:
        _require_rounding(images(), worst, name, rules)
    return result


def _joined(pieces: Iterable[Reals], shape: tuple[int, ...]) -> Reals:
    """Pages of zeros stay untouched, so a large lattice model takes little memory."""
    result: Reals = untouched_zeros(*shape)
    flat, start = result.reshape(-1), 0
    for piece in pieces:
        if piece.size == flat.size:
            return piece.reshape(shape)
        np.copyto(flat[start : start + piece.size], piece, where=piece != 0)
        start += piece.size
    return result


def _require_rounding(images: Iterable[Reals], worst: float, name: str, rules: list[str]) -> None:
    asymmetry, largest = Asymmetry(), 0.0
    by_rule = np.zeros(len(rules))
    for block in images:
        largest = max(largest, np.abs(block).max())
        for rule, image in enumerate(block[1:]):
            by_rule[rule] = max(by_rule[rule], asymmetry.add(block[0], image).max())
    if worst > _PLAIN_ROUNDING * largest and not asymmetry.is_rounding():
        raise ValueError(
            f"{name} is not symmetric: {rules[by_rule.argmax()]} fails by {worst:.1e}, which is "
            "more than rounding. Give the integrals over real orbitals, in chemists' order; "
            "if the basis is all but dependent, drop its redundant combinations first"
        )
