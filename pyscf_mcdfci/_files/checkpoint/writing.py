"""Writes a checkpoint, so that the last good one is never lost."""

import contextlib
import glob
import io
import os
from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np

from ..._model.problem import Problem
from ..._model.target import Target
from ..._runtime.advice import OptionError, option
from ..._runtime.ranks import Group
from ..._runtime.signals import signals_deferred
from ..._runtime.types import Integers
from ..._vectors.expansion import Expansion
from ..._vectors.solution import Solution
from .contents import Checkpoint, fingerprint_of
from .layout import (
    ARRAYS,
    FORMAT_VERSION,
    MAGIC,
    PREAMBLE_BYTES,
    ROWS_AT_ONCE,
    file_checksum,
    first_seal,
    sealed,
)

_PARTIAL = ".mcdfci-partial-"
_Piece = tuple[int, str, int, Any]  # a sector, one of its arrays, a first row, and rows from there


def check_destination(path: Any) -> str:
    """Raises now what would otherwise cost the user a calculation, or a file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"chkfile={path!r}: give a file name")
    name, given = os.path.realpath(path), option("chkfile", repr(os.fspath(path)))
    if os.path.isdir(name) or not os.path.isdir(os.path.dirname(name)):
        raise OptionError(given, ": give a file name in a folder that exists")
    if not os.access(os.path.dirname(name), os.W_OK | os.X_OK):
        raise OptionError(given, ": give a file name in a writable folder")
    if os.path.exists(name):
        foreign = not os.path.isfile(name)
        if not foreign:
            with open(name, "rb") as existing:
                foreign = existing.read(len(MAGIC)) not in (b"", MAGIC)
        if foreign:
            raise OptionError(
                given,
                " exists and is no MCDFCI checkpoint, so writing would "
                "destroy it: choose another name (PySCF's own chkfile cannot be shared)",
            )
    return name


def saver(
    path: str, problem: Problem, target: Target, group: Group, log: Any
) -> Callable[[Solution], None]:
    """Writes solutions of this problem. A failed write costs a warning, not the calculation."""
    fingerprint = fingerprint_of(problem, target, group)

    def save(solution: Solution) -> None:
        try:
            write_checkpoint(path, Checkpoint(problem.norb, problem.nelec, solution, fingerprint))
        except OSError as error:
            with contextlib.suppress(OSError):  # the log may be on the same full disk
                log.warn("MCDFCI could not write the checkpoint %s, and goes on: %s", path, error)

    return save


def write_checkpoint(path: str, checkpoint: Checkpoint) -> None:
    """Replaces the file in one step, or raises OSError and leaves it as it was.

    Rank 0 writes, and is the one to raise. The others send it their rows, piece by piece.
    """
    parts = checkpoint._solution.parts
    sizes = [part.group.gather(np.array([part.size])) for part in parts]
    pieces = _pieces(parts, sizes)
    try:
        if parts[0].group.leads:
            _replace_file(path, checkpoint, [int(own.sum()) for own in sizes], pieces)
    finally:
        for _ in pieces:
            pass


def _pieces(parts: list[Expansion], sizes: list[Integers]) -> Iterator[_Piece]:
    """Ranks' rows are interleaved, which keeps the important determinants first."""
    for number, (part, counts) in enumerate(zip(parts, sizes, strict=True)):
        step = part.group.share(ROWS_AT_ONCE)
        arrays = (part.determinants, part.values, part.products)
        for name, array in zip(ARRAYS, arrays, strict=True):
            for first in range(0, 0 if array is None else counts.max(), step):
                assert array is not None
                rows = part.group.send_to_leader(array[first : first + step])
                if part.group.size > 1 and part.group.leads:
                    places = [np.arange(count) for count in np.clip(counts - first, 0, step)]
                    rows = rows[np.argsort(np.concatenate(places), kind="stable")]
                yield number, name, int(np.minimum(counts, first).sum()), rows


def _replace_file(
    path: str, checkpoint: Checkpoint, sizes: list[int], pieces: Iterator[_Piece]
) -> None:
    # Killed writers leave these behind. The name is never shared, so a job that overlaps with its
    # own requeue can lose a write, but cannot publish the other's half-written file.
    for stale in glob.glob(glob.escape(path) + _PARTIAL + "[0-9a-f]" * 8):
        with contextlib.suppress(OSError):
            os.remove(stale)
    partial = path + _PARTIAL + os.urandom(4).hex()
    try:
        with _QuietFile(partial, "x+") as stream:
            with signals_deferred(), h5py.File(stream, "w", userblock_size=PREAMBLE_BYTES) as file:
                _fill(file, checkpoint, sizes, pieces)
            stream.raise_failure()
            preamble = MAGIC + b"version %d\ncrc32 %08x\n" % (FORMAT_VERSION, file_checksum(stream))
            stream.seek(0)
            stream.write(preamble)
            stream.raise_failure()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)


class _QuietFile(io.FileIO):
    """Keeps write errors from HDF5, which cannot close a file after one, to be raised later."""

    failure: OSError | None = None

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure

    def write(self, data: Any) -> int:
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        try:
            while remaining and self.failure is None:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _fill(file: Any, checkpoint: Checkpoint, sizes: list[int], pieces: Iterator[_Piece]) -> None:
    solution = checkpoint._solution
    file.attrs.update(version=FORMAT_VERSION, norb=checkpoint.norb, nelec=checkpoint.nelec)
    file["fingerprint"] = checkpoint._fingerprint
    for name in ("energies", "errors", "slopes"):
        file[name] = getattr(solution, name)
    sectors = [file.create_group(f"sectors/{number}") for number in range(len(sizes))]
    seals = [first_seal(checkpoint._fingerprint, p.nelec, p.parity) for p in solution.parts]
    for number, name, first, rows in pieces:
        data = sectors[number].require_dataset(name, (sizes[number], *rows.shape[1:]), rows.dtype)
        data[first : first + len(rows)] = rows
        seals[number] = sealed(rows, seals[number])
    for sector, part, seal in zip(sectors, solution.parts, seals, strict=True):
        sector.attrs.update(nelec=part.nelec, parity=part.parity)
        if part.products is not None:
            sector.attrs["seal"] = seal
