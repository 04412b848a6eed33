"""The entanglement of orbitals, from the density matrices of one orbital and of two.

An orbital has four states, numbered n_alpha + 2 n_beta. In the 16 x 16 matrix of orbitals i and j,
the operators stand in the order i alpha, j alpha, i beta, j beta. It conserves each spin's count,
so its other elements than the diagonal ones move one electron, or one of each spin.

Each such element is <O_i c|O_j c>, for an operator O_i on one orbital. So those of all pairs are
A^T A, where the columns of the sparse matrix A are the vectors O_i c.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from .._runtime.ranks import Group
from .._runtime.types import Integers, Reals, Words
from .._vectors.sparse import SparseVector, coefficients_of, determinants_of

_EMPTY, _ALPHA, _BETA, _DOUBLE = range(4)
_STATES = 4
# This many determinants at a time keep the work arrays in the cache, and their memory negligible.
_BATCH = 1 << 14


def orbital_entropies(share: SparseVector, norb: int, group: Group) -> Reals:
    """s_i = -sum_s w_is ln w_is over the weights of orbital i's four states: shape (norb,)."""
    weights = np.zeros((norb, _STATES))
    for determinants, values in _slices(share):
        places = _states(determinants, norb) + _STATES * np.arange(norb)
        found = np.bincount(places.ravel(), np.repeat(values**2, norb), weights.size)
        weights += found.reshape(weights.shape)
    weights = group.sum(weights)
    return _entropy(weights / checked_norm(weights[0].sum()))


def entropies_from_occupations(alpha: Reals, beta: Reals, double: Reals) -> Reals:
    """The same from <n_i alpha>, <n_i beta> and <n_i alpha n_i beta>."""
    return _entropy(np.stack([1 - alpha - beta + double, alpha - double, beta - double, double], 1))


def mutual_information(share: SparseVector, norb: int, group: Group) -> Reals:
    """I_ij = s_i + s_j - s_ij, with a zero diagonal: shape (norb, norb)."""
    first, second = np.triu_indices(norb, 1)
    weights = group.sum(_joint_weights(share, norb))
    norm = checked_norm(weights[0, :, 0].sum())
    matrices = np.zeros((len(first), *(_STATES,) * 4))
    for one, other in np.ndindex(_STATES, _STATES):
        matrices[:, one, other, one, other] = weights[first, one, second, other]

    def couple(bra: tuple[int, int], ket: tuple[int, int], elements: Reals) -> None:
        matrices[:, bra[0], bra[1], ket[0], ket[1]] = elements[first, second]
        matrices[:, ket[0], ket[1], bra[0], bra[1]] = elements[first, second]

    for moving, resting in ((_ALPHA, _BETA), (_BETA, _ALPHA)):
        hops = _moves(share, norb, group, moving, [moving, _DOUBLE])
        for on_i, on_j in np.ndindex(2, 2):
            i, j = on_i * resting, on_j * resting
            couple((i + moving, j), (i, j + moving), hops[:, on_i, :, on_j])
    pair_hops = _moves(share, norb, group, _DOUBLE, [_DOUBLE])[:, 0, :, 0]
    couple((_DOUBLE, _EMPTY), (_EMPTY, _DOUBLE), pair_hops)
    # <S+_i S-_j> = -<(a+_i a_j)_alpha (a+_j a_i)_beta>
    exchanges = -_moves(share, norb, group, _DOUBLE, [_ALPHA])[:, 0, :, 0]
    couple((_ALPHA, _BETA), (_BETA, _ALPHA), exchanges)

    singles = _entropy(np.einsum("isis->is", weights) / norm)
    pairs = _entropy(np.linalg.eigvalsh(matrices.reshape(-1, _STATES**2, _STATES**2) / norm))
    information = np.zeros((norb, norb))
    information[first, second] = np.maximum(singles[first] + singles[second] - pairs, 0)
    return information + information.T


def checked_norm(square: float) -> float:
    if not square > 0:
        raise ValueError("the vector is zero, and has no entropy: give a state, such as solver.ci")
    return square


def _entropy(weights: Any) -> Reals:
    """Over the last axis. Rounding can leave a weight just outside [0, 1]."""
    return np.asarray(scipy.special.entr(np.clip(weights, 0, 1)).sum(axis=-1))


def _states(determinants: Words, norb: int) -> Integers:
    """Of each orbital in each determinant: shape (n, norb)."""
    octets = np.ascontiguousarray(determinants).view(np.uint8)
    bits = np.unpackbits(octets, axis=2, count=norb, bitorder="little")
    return bits[:, 0] + 2 * bits[:, 1]


def _slices(share: SparseVector) -> Iterator[tuple[Words, Reals]]:
    determinants, values = determinants_of(share), coefficients_of(share)
    for start in range(0, len(values), _BATCH):
        yield determinants[start : start + _BATCH], values[start : start + _BATCH]


def _gram(starts: Integers, columns: Integers, values: Reals, width: int) -> Reals:
    """A^T A, for the A whose rows begin at `starts`. Not BLAS, whose bits vary with threads."""
    rows = np.append(starts, len(values))
    matrix = scipy.sparse.csr_array((values, columns, rows), shape=(len(starts), width))
    return np.asarray((matrix.T @ matrix).toarray())


def _joint_weights(share: SparseVector, norb: int) -> Reals:
    """[i, s, j, t] is the weight of the determinants with orbital i in state s and j in t."""
    values, orbitals = coefficients_of(share), np.arange(norb)
    leading = _states(determinants_of(share)[[np.abs(values).argmax()]], norb)[0]
    # Only the few orbitals that differ from the leading determinant are counted.
    weights = np.zeros((norb, _STATES, norb, _STATES))
    for determinants, part in _slices(share):
        states = _states(determinants, norb)
        rows, changed = np.nonzero(states != leading)
        starts = np.searchsorted(rows, np.arange(len(part)))
        columns = _STATES * changed + states[rows, changed]
        weights += _gram(starts, columns, part[rows], _STATES * norb).reshape(weights.shape)
    singles = np.einsum("isis->is", weights).copy()
    singles[orbitals, leading] = np.sum(values**2) - singles.sum(axis=1)
    weights[orbitals, leading] = np.einsum("isis->is", weights) - weights.sum(axis=1)
    weights[:, :, orbitals, leading] = singles[:, :, None] - weights.sum(axis=3)
    return weights


def _moves(share: SparseVector, norb: int, group: Group, flipped: int, sources: list[int]) -> Reals:
    """[i, k, j, l] = <O_ik c|O_jl c>, where O_ik takes orbital i from the state `sources[k]`, and
    changes its occupation in the spins of `flipped`."""
    spins = [spin for spin in range(2) if flipped >> spin & 1]
    bits = np.packbits(np.eye(norb, 64 * determinants_of(share).shape[2], dtype=bool), 1, "little")
    kinds = np.full(_STATES, -1, dtype=np.int8)
    kinds[sources] = range(len(sources))
    table = _hash_table(determinants_of(share).shape[2])
    changes = np.bitwise_xor.reduce([_hashes(bits.view(np.uint64), table[spin]) for spin in spins])
    total = np.zeros((norb * len(sources),) * 2)
    for determinants, values in _closed_batches(share, group, flipped):
        states = _states(determinants, norb)
        rows, orbitals = np.nonzero(kinds[states] >= 0)
        # An operator passes the electrons of its spins in the orbitals before its own.
        passed = np.bitwise_xor.accumulate(np.bitwise_count(states & flipped) & 1, axis=1)
        found = states[rows, orbitals]
        odd = passed[rows, orbitals] ^ np.bitwise_count(found & flipped) & 1
        keys = _hashes(determinants[:, 0], table[0]) ^ _hashes(determinants[:, 1], table[1])
        keys = keys[rows] ^ changes[orbitals]
        order = np.argsort(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=~keys[order[:1]]))
        columns = len(sources) * orbitals + kinds[found]
        signed = np.where(odd, -values[rows], values[rows])
        total += _gram(starts, columns[order], signed[order], len(total))
    return group.sum(total).reshape(norb, len(sources), norb, len(sources))


def _closed_batches(share: SparseVector, group: Group, flipped: int) -> Iterator[tuple[Any, Any]]:
    """This rank's batches of determinants and coefficients, which no move of this kind leaves.

    A move in one spin keeps the other's string, and one in both keeps the open shells.
    """
    present = np.flatnonzero(coefficients_of(share))
    alpha, beta = determinants_of(share)[present].transpose(1, 0, 2)
    kept = {_ALPHA: beta, _BETA: alpha, _DOUBLE: alpha ^ beta}[flipped]
    rounds = 1 + group.total(len(present)) // (_BATCH * group.size)
    # The low bits of a hash choose the rank, and the high ones the round.
    hashes = _hashes(kept, _hash_table(kept.shape[1])[0])
    turns, ranks = (hashes >> 32) % rounds, hashes % group.size
    order = np.argsort(turns, kind="stable")
    for members in np.split(order, np.searchsorted(turns[order], np.arange(1, rounds))):
        own = group.gather(ranks[members]) == group.rank
        determinants = group.gather(determinants_of(share)[present[members]])
        yield determinants[own], group.gather(coefficients_of(share)[present[members]])[own]


def _hash_table(words: int) -> Words:
    """Zobrist's hash, by spin, byte of a string and value: the XOR of a random word for each bit.

    Equal hashes are taken for equal determinants. Two others have one with a chance of 2^-64.
    """
    random = np.random.default_rng(0).integers(2**64, size=(2, 8 * words, 1, 8), dtype=np.uint64)
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    return np.asarray(np.bitwise_xor.reduce(random * bits, axis=-1))


def _hashes(strings: Words, table: Words) -> Words:
    hashes = np.zeros(len(strings), dtype=np.uint64)
    for row, octets in zip(table, np.ascontiguousarray(strings).view(np.uint8).T, strict=True):
        hashes ^= row[octets]
    return hashes
