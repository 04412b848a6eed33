"""Two-electron integrals from atomic to molecular orbitals, a small block at a time.

`ao2mo.kernel` holds the half-transformed integrals and a 4-fold result at once, in one call that
Ctrl-C cannot enter. Here the former go to a scratch file if they do not fit.
"""

import contextlib
import io
import math
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from pyscf import ao2mo, lib
from pyscf.ao2mo import _ao2mo
from pyscf.gto import moleintor

from .._model.integrals import Unshared, pair_count
from .._runtime.deadline import Deadline
from .._runtime.memory import MEGABYTE, require_memory, resident_bytes
from .._runtime.types import Integers, Reals

# The sizes of a block in bytes: large enough for threads, and done in a fraction of a second.
_LEAST_BLOCK, _MOST_BLOCK = 1e6, 16e6
# A block, its reordered copy, its transform, and those of the last round that are not yet freed.
_BLOCKS_HELD = 6
_PURPOSE = "to transform the integrals"


def transformed(
    source: Any, orbitals: list[Reals], max_memory: float | None, max_time: float | None = None
) -> list[Reals]:
    """[eri] packed 8-fold for one set of orbitals, or [aa, ab, bb] for two, with ab 4-fold.

    `source` is a molecule, or its integrals in any packing. `max_memory` is in MB, for the process.
    """
    deadline = Deadline(max_time, _PURPOSE)
    nao, norb = orbitals[0].shape
    ao_pairs, pairs = pair_count(nao), pair_count(norb)
    spins = [(0, 0)] if len(orbitals) == 1 else [(0, 0), (0, 1), (1, 1)]
    shapes = [(pair_count(pairs),) if left == right else (pairs, pairs) for left, right in spins]
    results = 8 * sum(map(math.prod, shapes))
    least_rows = 1 if isinstance(source, np.ndarray) else int(np.diff(source.ao_loc).max()) ** 2
    least_block = max(min(_LEAST_BLOCK, 8 * ao_pairs**2), 8 * least_rows * ao_pairs)
    room = math.inf
    if max_memory is not None:
        require_memory(max_memory, results + _BLOCKS_HELD * least_block, _PURPOSE)
        room = max_memory * MEGABYTE - resident_bytes() - results
    block = max(least_block, min(_MOST_BLOCK, room / (2 * _BLOCKS_HELD)))
    # A growing buffer may be moved, and is then held twice.
    in_memory = 2 * 8 * ao_pairs * pairs + _BLOCKS_HELD * block <= room
    rows = max(1, int(block // (8 * ao_pairs)))
    blocks = []
    for (left, right), shape in zip(spins, shapes, strict=True):
        with _scratch(in_memory) as scratch:
            order = _first_half(
                _ao_rows(source, nao, rows), orbitals[left], rows, scratch, deadline
            )
            blocks.append(_second_half(scratch, order, orbitals[right], rows, shape, deadline))
    return blocks


@contextlib.contextmanager
def _scratch(in_memory: bool) -> Iterator[IO[bytes]]:
    try:
        with io.BytesIO() if in_memory else tempfile.TemporaryFile(dir=lib.param.TMPDIR) as file:
            yield file
    except OSError as error:
        raise OSError(
            error.errno,
            f"{error.strerror}, for the scratch file {_PURPOSE}: raise max_memory, or point "
            "PYSCF_TMPDIR to a folder with room",
            lib.param.TMPDIR,
        ) from None


def _ao_rows(source: Any, nao: int, rows: int) -> Iterator[tuple[Integers, Reals]]:
    """Blocks of rows of the matrix over packed pairs, each with the numbers of its rows."""
    if not isinstance(source, np.ndarray):
        yield from _computed_rows(source, rows)
        return
    count = pair_count(nao)
    if rows >= count:
        yield np.arange(count), ao2mo.restore(4, source, nao).reshape(count, count)
        return
    p, q = np.tril_indices(nao)
    for start in range(0, count, rows):
        numbers = np.arange(start, min(start + rows, count))
        if source.size == count**2:
            yield numbers, source.reshape(count, count)[numbers]
        elif source.size == nao**4:
            yield numbers, lib.pack_tril(source.reshape((nao,) * 4)[p[numbers], q[numbers]])
        else:
            yield numbers, np.array([lib.unpack_row(source.ravel(), int(n)) for n in numbers])


def _computed_rows(mol: Any, rows: int) -> Iterator[tuple[Integers, Reals]]:
    starts, shells = mol.ao_loc, mol.nbas
    if rows >= pair_count(int(starts[-1])):
        yield from _ao_rows(mol.intor("int2e", aosym="s8"), int(starts[-1]), rows)
        return
    basis = (mol._atm, mol._bas, mol._env)
    name = mol._add_suffix("int2e")
    optimiser = moleintor.make_cintopt(*basis, name)
    for shell in range(shells):
        p = np.arange(starts[shell], starts[shell + 1], dtype=np.int64)[:, None]
        first = 0
        while first <= shell:
            fitting = int(np.searchsorted(starts, starts[first] + rows // len(p), "right")) - 1
            last = min(max(fitting, first + 1), shell + 1)
            ranges = (shell, shell + 1, first, last, 0, shells, 0, shells)
            block = moleintor.getints(name, *basis, ranges, aosym="s2kl", cintopt=optimiser)
            q = np.arange(starts[first], starts[last])
            yield (p * (p + 1) // 2 + q)[q <= p], block.reshape(len(p), len(q), -1)[q <= p]
            first = last


def _rotated(block: Reals, orbitals: Reals) -> Reals:
    """Each row is a packed symmetric matrix M, and becomes C^T M C."""
    norb = orbitals.shape[1]
    rows, columns = np.ascontiguousarray(block, float), np.asfortranarray(orbitals, float)
    return np.asarray(_ao2mo.nr_e2(rows, columns, (0, norb, 0, norb), "s4", "s2"))


def _first_half(
    blocks: Iterator[tuple[Integers, Reals]],
    orbitals: Reals,
    width: int,
    scratch: IO[bytes],
    deadline: Deadline,
) -> Integers:
    """Writes [AO pair, MO pair] as strips of `width` columns, and returns the order of the rows."""
    ao_pairs, pairs = map(pair_count, orbitals.shape)
    order: list[Integers] = []
    done = 0
    for numbers, block in blocks:
        if done:
            deadline.check()
        half = _rotated(block, orbitals)
        for start in range(0, pairs, width):
            tile = np.ascontiguousarray(half[:, start : start + width])
            scratch.seek(8 * (start * ao_pairs + done * tile.shape[1]))
            scratch.write(tile.data)
        order.append(numbers)
        done += len(numbers)
    return np.concatenate(order)


def _second_half(
    scratch: IO[bytes],
    order: Integers,
    orbitals: Reals,
    width: int,
    shape: tuple[int, ...],
    deadline: Deadline,
) -> Reals:
    ao_pairs, pairs = map(pair_count, orbitals.shape)
    result, places = np.empty(shape), np.argsort(order)
    scratch.seek(0)
    for start in range(0, pairs, width):
        if start:
            deadline.check()
        stop = min(start + width, pairs)
        strip = np.frombuffer(scratch.read(8 * ao_pairs * (stop - start))).reshape(ao_pairs, -1)
        rows = _rotated(strip[places].T, orbitals)
        if len(shape) == 2:
            result[start:stop] = rows
        else:
            lower = np.tri(stop - start, pairs, start, dtype=bool)
            result[pair_count(start) : pair_count(stop)] = rows[lower]
    return result.view(Unshared)
