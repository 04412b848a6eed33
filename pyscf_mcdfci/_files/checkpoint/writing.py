"""Writes a checkpoint, so that the last good one is never lost."""

import contextlib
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
from ..atomic import SHARED, replacing, writable_path
from .contents import Checkpoint, checkpoint_of, fingerprint_of
from .layout import (
    ARRAYS,
    MAGIC,
    PREAMBLE_BYTES,
    ROWS_AT_ONCE,
    file_checksum,
    operator_seal,
    sealed,
    sector_seal,
    version_for,
)

_Piece = tuple[int, str, int, Any]  # a sector, one of its arrays, a first row, and rows from there


def check_destination(path: Any) -> str:
    """Raises now what would otherwise cost the user a calculation, or a file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"chkfile={path!r}: give a file name")
    given = option("chkfile", repr(os.fspath(path)))
    name = writable_path(path, given)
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

    last_seen = _identity(path)

    def warn(message: str, *arguments: object) -> None:
        with contextlib.suppress(OSError):  # the log may be on the same full disk
            log.warn(message, *arguments)

    def save(solution: Solution) -> None:
        nonlocal last_seen
        if group.leads and _identity(path) not in (None, last_seen):
            warn("MCDFCI replaces the checkpoint %s, though %s", path, SHARED)
        try:
            write_checkpoint(path, checkpoint_of(problem, solution, fingerprint))
        except OSError as error:
            warn("MCDFCI could not write the checkpoint %s, and goes on: %s", path, error)
        last_seen = _identity(path)

    return save


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def write_checkpoint(path: str, checkpoint: Checkpoint) -> None:
    """Replaces the file in one step, or raises OSError and leaves it as it was.

    Rank 0 writes, and is the one to raise. The others send it their rows, piece by piece.
    """
    parts = checkpoint._solution.parts + checkpoint._solution.rivals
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
    version = version_for(checkpoint._solution.rotation)
    with replacing(path) as stream:
        with signals_deferred(), h5py.File(stream, "w", userblock_size=PREAMBLE_BYTES) as file:
            file.attrs["version"] = version
            _fill(file, checkpoint, sizes, pieces)
        stream.raise_failure()
        preamble = MAGIC + b"version %d\ncrc32 %08x\n" % (version, file_checksum(stream))
        stream.seek(0)
        stream.write(preamble)


def _fill(file: Any, checkpoint: Checkpoint, sizes: list[int], pieces: Iterator[_Piece]) -> None:
    solution = checkpoint._solution
    file.attrs.update(norb=checkpoint.norb, nelec=checkpoint.nelec, stop=solution.stop.value)
    file["fingerprint"] = checkpoint._fingerprint
    for name in ("energies", "errors", "slopes"):
        file[name] = getattr(solution, name)
    if np.any(solution.lifts):
        file["lifts"] = np.broadcast_to(solution.lifts, solution.energies.shape)
    if solution.rotation is not None:
        file["rotation"] = solution.rotation
    sectors = [
        file.create_group(f"{kind}/{number}")
        for kind, members in (("sectors", solution.parts), ("rivals", solution.rivals))
        for number in range(len(members))
    ]
    parts = solution.parts + solution.rivals
    start = operator_seal(checkpoint._fingerprint, solution.rotation)
    seals = [sector_seal(start, part.nelec, part.parity) for part in parts]
    for number, name, first, rows in pieces:
        data = sectors[number].require_dataset(name, (sizes[number], *rows.shape[1:]), rows.dtype)
        data[first : first + len(rows)] = rows
        seals[number] = sealed(rows, seals[number])
    for sector, part, seal in zip(sectors, parts, seals, strict=True):
        sector.attrs.update(nelec=part.nelec, parity=part.parity)
        if part.products is not None:
            sector.attrs["seal"] = seal
