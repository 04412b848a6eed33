"""Symmetries that label each orbital and each determinant, whether or not the user named them.

A label is a small integer whose bits are the signs under commuting reflections. The label of a
determinant is the XOR of those of its occupied orbitals, and H conserves it.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._runtime.types import Electrons, Integers, Reals, Words
from .problem import Problem

# More would mean too many sectors to try. What is left unlabelled is found like any other hidden
# symmetry: by start vectors that have none, and by spare roots.
_MOST_BITS = 5
# Forbidden integrals above this mean that the user's labels belong to other orbitals.
FORBIDDEN = 1e-4
# Labels depend only on which integrals are sizeable, and that stays the same through an embedding
# loop's thousands of small solves. So they are remembered, where the search would dominate.
_REMEMBERED_ORBITALS, _MOST_REMEMBERED = 12, 256
_remembered: dict[Hashable, Integers] = {}
_BITS_OF_BYTES = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")


@dataclass(frozen=True, order=True)
class Sector:
    label: int
    parity: int  # under spin flip: +1 holds even S, -1 odd S, 0 if that is no symmetry


def find_labels(problem: Problem, orbsym: Integers | None, negligible: float) -> Integers:
    """The user's labels in the low three bits, and above them the symmetries that those lack."""
    if problem.norb > _REMEMBERED_ORBITALS:
        return _search_labels(problem, orbsym, negligible)
    sizes = np.abs(np.concatenate((*problem.h1e, *problem.eri), axis=None))
    given = None if orbsym is None else (*orbsym.tolist(), (sizes > FORBIDDEN).tobytes())
    key = (problem.norb, (sizes > negligible).tobytes(), given)
    if (labels := _remembered.get(key)) is None:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        labels = _remembered[key] = _search_labels(problem, orbsym, negligible)
    return labels.copy()


def _search_labels(problem: Problem, orbsym: Integers | None, negligible: float) -> Integers:
    labels = np.zeros(problem.norb, dtype=np.int64) if orbsym is None else orbsym % 10
    if orbsym is not None:
        _check_labels(problem, labels)
    bits = [_orbital_set(labels >> bit & 1) for bit in range(3)]
    known = Span([(1 << problem.norb) - 1, *bits])  # all orbitals: the electron count
    position = 0 if orbsym is None else 3
    for members in _conserved_sets(problem, labels, negligible):
        if len(known) <= _MOST_BITS and position < 8 and known.add(members):
            labels = labels | np.array([members >> p & 1 for p in range(problem.norb)]) << position
            position += 1
    return labels


def determinant_labels(determinants: Words, labels: Integers) -> Integers:
    lone = determinants[:, 0] ^ determinants[:, 1]
    result = np.zeros(len(determinants), dtype=np.uint8)
    padded = np.zeros(64 * lone.shape[1], dtype=np.uint8)
    padded[: len(labels)] = labels
    for byte in range((len(labels) + 7) // 8):
        table = np.bitwise_xor.reduce(_BITS_OF_BYTES * padded[8 * byte : 8 * byte + 8], axis=1)
        result ^= table[lone.view(np.uint8)[:, byte]]
    return result


def sector_sizes(labels: Integers, nelec: Electrons, paired: bool) -> dict[Sector, int]:
    """The number of basis functions in each sector that has any."""
    strings: list[dict[int, int]] = [{0: 1}] + [{} for _ in range(max(nelec))]
    for label in labels.tolist():
        for count in range(max(nelec), 0, -1):
            for product, ways in strings[count - 1].items():
                strings[count][product ^ label] = strings[count].get(product ^ label, 0) + ways
    totals: dict[int, int] = {}
    for alpha, alpha_ways in strings[nelec[0]].items():
        for beta, beta_ways in strings[nelec[1]].items():
            totals[alpha ^ beta] = totals.get(alpha ^ beta, 0) + alpha_ways * beta_ways
    if not paired:
        return {Sector(label, 0): total for label, total in sorted(totals.items())}
    closed = sum(strings[nelec[0]].values())
    sizes = {
        Sector(label, parity): (total + parity * closed * (label == 0)) // 2
        for label, total in sorted(totals.items())
        for parity in (1, -1)
    }
    return {sector: size for sector, size in sizes.items() if size}


class Span:
    """A space of bit vectors under XOR, in reduced echelon form."""

    def __init__(self, vectors: Iterable[int] = ()) -> None:
        self.rows: dict[int, int] = {}  # by their highest bit, which no other row has
        for vector in vectors:
            self.add(vector)

    def __len__(self) -> int:
        return len(self.rows)

    def reduce(self, vector: int) -> int:
        for pivot, row in self.rows.items():
            if vector >> pivot & 1:
                vector ^= row
        return vector

    def add(self, vector: int) -> bool:
        """Whether the vector was outside the space."""
        vector = self.reduce(vector)
        if vector:
            pivot = vector.bit_length() - 1
            for other, row in self.rows.items():
                if row >> pivot & 1:
                    self.rows[other] = row ^ vector
            self.rows[pivot] = vector
        return vector != 0

    def complement(self, length: int) -> list[int]:
        """A basis of the vectors that share an even number of bits with every member."""
        return [
            sum(1 << pivot for pivot, row in self.rows.items() if row >> free & 1) | 1 << free
            for free in range(length)
            if free not in self.rows
        ]


def _orbital_set(flags: Integers) -> int:
    return sum(1 << int(orbital) for orbital in np.flatnonzero(flags))


def _terms(problem: Problem, least: float) -> Iterator[tuple[Integers, Integers, Reals]]:
    """The integrals above `least` in chunks: two orbital-pair indices and the value."""
    chunk = 1 << 17
    rows, columns = np.tril_indices(problem.norb)
    for matrix in problem.h1e:
        values = matrix[rows, columns]
        pairs = np.flatnonzero(np.abs(values) > least)
        yield pairs, np.zeros_like(pairs), values[pairs]  # pair 0 is (0, 0), which moves nothing
    row_starts = np.cumsum(np.arange(len(rows)))
    for block in problem.eri:
        flat = block.reshape(-1)
        for start in range(0, flat.size, chunk):
            places = np.flatnonzero(np.abs(flat[start : start + chunk]) > least) + start
            if block.ndim == 2:
                yield places // len(rows), places % len(rows), flat[places]
            else:
                first = np.searchsorted(row_starts, places, side="right") - 1
                yield first, places - row_starts[first], flat[places]


def _pair_labels(labels: Integers) -> Integers:
    rows, columns = np.tril_indices(len(labels))
    return labels[rows] ^ labels[columns]


def _check_labels(problem: Problem, labels: Integers) -> None:
    pair_labels = _pair_labels(labels)
    for first, second, values in _terms(problem, FORBIDDEN):
        broken = values[pair_labels[first] != pair_labels[second]]
        if broken.size:
            raise ValueError(
                f"orbsym={labels.tolist()} does not fit the integrals: one that it forbids is "
                f"{np.abs(broken).max():.1e}. If the active orbitals changed, set "
                "fcisolver.orbsym = None so that PySCF labels them again"
            )


def _conserved_sets(problem: Problem, labels: Integers, negligible: float) -> list[int]:
    """The sets of orbitals whose electron count no integral changes by an odd number.

    They are the null space, over GF(2), of the integrals' index patterns. Each pass tests a
    chunk of integrals against the present null space, and learns from those that break it.
    """
    norb = problem.norb
    rows, columns = np.tril_indices(norb)
    patterns = [1 << p ^ 1 << q for p, q in zip(rows.tolist(), columns.tolist(), strict=True)]
    given = _pair_labels(labels)
    span = Span()
    classes = _pattern_classes(span, norb)
    for first, second, _ in _terms(problem, negligible):
        allowed = given[first] == given[second]
        first, second = first[allowed], second[allowed]
        while (broken := np.flatnonzero(classes[first] != classes[second])).size:
            for place in broken[:: len(broken) // (2 * norb) + 1]:
                span.add(patterns[first[place]] ^ patterns[second[place]])
            classes = _pattern_classes(span, norb)
            first, second = first[broken], second[broken]
    return span.complement(norb)


def _pattern_classes(span: Span, norb: int) -> Integers:
    """A number for each orbital pair, equal where two pairs' patterns differ by a member."""
    reduced = [span.reduce(1 << orbital) for orbital in range(norb)]
    numbers: dict[int, int] = {}
    return np.array(
        [
            numbers.setdefault(reduced[p] ^ reduced[q], len(numbers))
            for p in range(norb)
            for q in range(p + 1)
        ]
    )
