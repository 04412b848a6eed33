"""Checkpoint files. docs/checkpoints.md describes the format."""

import contextlib
import glob
import io
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import h5py
import numpy as np

from . import _core
from ._model.problem import MAX_ORBITALS
from ._ranks import Group, group_of
from ._search.monitor import per_root
from ._search.outcome import Solution
from ._search.settings import MAX_ROOTS
from ._signals import signals_deferred
from ._types import Electrons, Integers, Reals
from ._vectors.expansion import Expansion
from ._vectors.shares import as_share, owned
from ._vectors.sparse import SparseVector, fits_space, make_sparse, word_count, words_of

FORMAT_VERSION = 1
# HDF5 leaves this much at the start of a file to its user. The checksum kept there is verified
# before the library sees the file, because damaged HDF5 can crash it.
_PREAMBLE_BYTES = 512
_MAGIC = b"pyscf-mcdfci checkpoint\n"
_PREAMBLE = re.compile(re.escape(_MAGIC) + rb"version (\d{1,9})\n(?:crc32 ([0-9a-f]{8})\n)?")
# Integrals that differ by less leave the stored H c exact to about as much.
_SAME_INTEGRALS = 2e-11
_PARTIAL = ".mcdfci-partial-"
_ARRAYS = ("determinants", "coefficients", "products")
_ROWS_AT_ONCE = 1 << 18
_Piece = tuple[int, str, int, Any]  # a sector, one of its arrays, a first row, and rows from there
# What h5py and NumPy raise for a field of the wrong kind.
_MALFORMED = (
    OSError, LookupError, ValueError, TypeError, AttributeError, ArithmeticError, RuntimeError,
)  # fmt: skip


class CheckpointError(ValueError):
    """A file that is not a whole checkpoint of a format that this release reads."""


@dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    """What `load` returns. Pass it as `ci0`, or read the saved result from it."""

    norb: int
    nelec: Electrons
    _solution: Solution
    _fingerprint: Reals

    @property
    def e_tot(self) -> float | Reals:
        return per_root(self._solution.energies[self._solution.order])

    @property
    def error_estimate(self) -> float | Reals:
        return per_root(self._solution.errors[self._solution.order])

    @property
    def ci(self) -> SparseVector | list[SparseVector]:
        group = self._solution.parts[0].group
        with group.together():
            vectors = [as_share(vector, group) for vector in self._solution.vectors(self.nelec)]
        return vectors[0] if len(vectors) == 1 else vectors

    def __repr__(self) -> str:
        return f"Checkpoint(norb={self.norb}, nelec={self.nelec}, e_tot={self.e_tot})"


def saved_solution(checkpoint: Checkpoint) -> Solution:
    return checkpoint._solution


def has_fingerprint(checkpoint: Checkpoint, fingerprint: Reals) -> bool:
    return bool(np.abs(checkpoint._fingerprint - fingerprint).max() <= _SAME_INTEGRALS)


def check_destination(path: Any) -> str:
    """Raises now what would otherwise cost the user a calculation, or a file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"chkfile={path!r}: give a file name")
    name = os.path.realpath(path)
    if os.path.isdir(name) or not os.path.isdir(os.path.dirname(name)):
        raise ValueError(f"chkfile={os.fspath(path)!r}: give a file name in a folder that exists")
    if not os.access(os.path.dirname(name), os.W_OK | os.X_OK):
        raise ValueError(f"chkfile={os.fspath(path)!r}: give a file name in a writable folder")
    if os.path.exists(name):
        foreign = not os.path.isfile(name)
        if not foreign:
            with open(name, "rb") as existing:
                foreign = existing.read(len(_MAGIC)) not in (b"", _MAGIC)
        if foreign:
            raise ValueError(
                f"chkfile={os.fspath(path)!r} exists and is no MCDFCI checkpoint, so writing would "
                "destroy it: choose another name (PySCF's own chkfile cannot be shared)"
            )
    return name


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
        step = part.group.share(_ROWS_AT_ONCE)
        arrays = (part.determinants, part.values, part.products)
        for name, array in zip(_ARRAYS, arrays, strict=True):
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
            with signals_deferred(), h5py.File(stream, "w", userblock_size=_PREAMBLE_BYTES) as file:
                _fill(file, checkpoint, sizes, pieces)
            stream.raise_failure()
            preamble = _MAGIC + b"version %d\ncrc32 %08x\n" % (FORMAT_VERSION, _checksum(stream))
            stream.seek(0)
            stream.write(preamble)
            stream.raise_failure()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)


def load(path: str | os.PathLike[str], comm: Any = None) -> Checkpoint:
    """Reads a file written through `chkfile`, for `kernel(..., ci0=load(path))`.

    With `comm`, all its ranks call this together, and each keeps only its share. Raises
    CheckpointError for a damaged file, a foreign one or a newer format.
    """
    ranks = group_of(comm)
    with ranks.together():
        checkpoint = _load_share(os.fspath(path), ranks)
        # Collectives come last, since one rank alone may fail to read.
        parts = [replace(part, group=ranks) for part in checkpoint._solution.parts]
        for part in parts:
            if not np.abs(part.gram() - np.eye(part.columns)).max() < 1e-4:
                raise CheckpointError(
                    f"{os.fspath(path)} is damaged (bad coefficients): start afresh"
                )
        return replace(checkpoint, _solution=replace(checkpoint._solution, parts=parts))


def _load_share(name: str, ranks: Group) -> Checkpoint:
    with open(name, "rb") as stream:
        preamble = _PREAMBLE.match(stream.read(_PREAMBLE_BYTES))
        if preamble is None:
            raise CheckpointError(
                f"{name} is not an MCDFCI checkpoint, or its start is damaged: "
                "give a file that was written through chkfile"
            )
        _check_version(name, int(preamble[1]))
        if preamble[2] != b"%08x" % _checksum(stream):
            raise CheckpointError(
                f"{name} is damaged: its checksum fails, so it was cut short or changed since it "
                f"was written in format version {int(preamble[1])}. Use a copy, or start afresh"
            )
        try:
            with signals_deferred(), h5py.File(stream, "r") as file:
                return _read(file, ranks)
        except _MALFORMED as error:
            raise CheckpointError(f"{name} is damaged ({error}): start afresh") from None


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


def _checksum(stream: BinaryIO) -> int:
    stream.seek(_PREAMBLE_BYTES)
    checksum = 0
    while block := stream.read(1 << 20):
        checksum = zlib.crc32(block, checksum)
    return checksum


def _check_version(name: str, version: int) -> None:
    if not 1 <= version <= FORMAT_VERSION:
        raise CheckpointError(
            f"{name} has format version {version}, and this release reads versions 1 to "
            f"{FORMAT_VERSION}: a newer format needs a newer pyscf-mcdfci"
        )


def _first_seal(fingerprint: Reals, nelec: Electrons, parity: int) -> int:
    """A seal ties H c to its H and its c: stale products would give no upper bound.

    It goes on over all the rows of each of _ARRAYS.
    """
    return _sealed(np.array([*nelec, parity], dtype=np.int64), _sealed(fingerprint, 0))


def _sealed(array: Any, seal: int) -> int:
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, seal)


def _fill(file: Any, checkpoint: Checkpoint, sizes: list[int], pieces: Iterator[_Piece]) -> None:
    solution = checkpoint._solution
    file.attrs.update(version=FORMAT_VERSION, norb=checkpoint.norb, nelec=checkpoint.nelec)
    file["fingerprint"] = checkpoint._fingerprint
    for name in ("energies", "errors", "slopes"):
        file[name] = getattr(solution, name)
    sectors = [file.create_group(f"sectors/{number}") for number in range(len(sizes))]
    seals = [_first_seal(checkpoint._fingerprint, p.nelec, p.parity) for p in solution.parts]
    for number, name, first, rows in pieces:
        data = sectors[number].require_dataset(name, (sizes[number], *rows.shape[1:]), rows.dtype)
        data[first : first + len(rows)] = rows
        seals[number] = _sealed(rows, seals[number])
    for sector, part, seal in zip(sectors, solution.parts, seals, strict=True):
        sector.attrs.update(nelec=part.nelec, parity=part.parity)
        if part.products is not None:
            sector.attrs["seal"] = seal


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"bad {what}")


def _member(group: Any, name: str) -> Any:
    """Follows no link, since one can lead to another file."""
    _require(isinstance(group.get(name, getlink=True), h5py.HardLink), name)
    return group[name]


def _dataset(group: Any, name: str, dtype: type, shape: tuple[int, ...]) -> Any:
    """Only if the file really holds that much."""
    data = _member(group, name)
    _require(data.chunks is None and data.external is None and not data.is_virtual, name)
    _require(data.shape == shape and data.dtype == dtype, name)
    _require(data.id.get_storage_size() == data.nbytes > 0, name)
    return data


def _array(group: Any, name: str, dtype: type, shape: tuple[int, ...]) -> Any:
    array = _dataset(group, name, dtype, shape)[...]
    _require(np.isfinite(array).all(), name)
    return array


def _own_rows(data: Any, kept: list[Any], seal: int) -> tuple[Any, int]:
    """`kept` has a packed mask for each piece. Also returns the seal, carried on over all rows."""
    count = sum(int(np.bitwise_count(mask).sum()) for mask in kept)
    own, filled = np.empty((count, *data.shape[1:]), data.dtype), 0
    for first, mask in zip(range(0, len(data), _ROWS_AT_ONCE), kept, strict=True):
        rows = data[first : first + _ROWS_AT_ONCE]
        _require(rows.dtype == np.uint64 or np.isfinite(rows).all(), data.name.split("/")[-1])
        seal = _sealed(rows, seal)
        rows = rows[np.unpackbits(mask, count=len(rows)).view(bool)]
        own[filled : filled + len(rows)] = rows
        filled += len(rows)
    return own, seal


def _electrons(group: Any, norb: int) -> Electrons:
    alpha, beta = (int(count) for count in group.attrs["nelec"])
    _require(0 <= min(alpha, beta) <= max(alpha, beta) <= norb, "nelec")
    return alpha, beta


def _read(file: Any, ranks: Group) -> Checkpoint:
    norb = int(file.attrs["norb"])
    _require(1 <= norb <= MAX_ORBITALS, "norb")
    nelec = _electrons(file, norb)
    fingerprint = _array(file, "fingerprint", np.float64, (4,))
    sectors = _member(file, "sectors")
    _require(1 <= len(sectors) <= MAX_ROOTS, "sectors")
    parts = [
        _read_part(_member(sectors, str(n)), norb, fingerprint, ranks) for n in range(len(sectors))
    ]
    for part in parts:  # with fix_spin_, the engine works at a higher Ms
        _require(part.nelec == parts[0].nelec and sum(part.nelec) == sum(nelec), "nelec")
        _require(part.nelec == nelec or max(part.nelec) > max(nelec), "nelec")
    shape = (sum(part.columns for part in parts),)
    _require(shape[0] <= MAX_ROOTS, "number of roots")
    energies, errors, slopes = (
        _array(file, name, np.float64, shape) for name in ("energies", "errors", "slopes")
    )
    _require(errors.min() >= 0, "errors")
    return Checkpoint(norb, nelec, Solution(parts, energies, errors, slopes), fingerprint)


def _read_part(group: Any, norb: int, fingerprint: Reals, ranks: Group) -> Expansion:
    nelec, parity = _electrons(group, norb), int(group.attrs["parity"])
    _require(parity == 0 or (abs(parity) == 1 and nelec[0] == nelec[1]), "parity")
    size, columns = _member(group, "coefficients").shape
    _require(columns <= MAX_ROOTS, "number of roots")
    names = _dataset(group, "determinants", np.uint64, (size, 2, word_count(norb)))
    kept = [
        np.packbits(owned(names[first : first + _ROWS_AT_ONCE], norb, ranks))
        for first in range(0, size, _ROWS_AT_ONCE)
    ]
    determinants, seal = _own_rows(names, kept, _first_seal(fingerprint, nelec, parity))
    shape = (size, columns)
    values, seal = _own_rows(_dataset(group, "coefficients", np.float64, shape), kept, seal)
    part = Expansion(norb, nelec, parity, determinants, values)
    _require(_is_basis(part), "determinants")
    if "products" not in group:
        return part
    products, seal = _own_rows(_dataset(group, "products", np.float64, shape), kept, seal)
    return replace(part, products=products) if int(group.attrs.get("seal", -1)) == seal else part


def _is_basis(part: Expansion) -> bool:
    """The engine takes on trust that each row names a function, in its way, and no two the same."""
    if not fits_space(part.determinants, np.ones(part.size, dtype=bool), part.norb, part.nelec):
        return False
    if part.parity < 0 and not part.open_shells().all():
        return False
    records = words_of(make_sparse(part.determinants, np.ones(part.size), part.norb, part.nelec))
    names, _ = _core.merge_records(part.norb, [records], part.parity != 0)
    return np.array_equal(names, part.determinants)
