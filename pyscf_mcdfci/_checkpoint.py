"""Checkpoint files. docs/checkpoints.md describes the format."""

import contextlib
import glob
import io
import os
import re
import zlib
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import h5py
import numpy as np

from . import _core
from ._model.problem import MAX_ORBITALS
from ._search.monitor import per_root
from ._search.outcome import Solution
from ._search.settings import MAX_ROOTS
from ._signals import signals_deferred
from ._types import Electrons, Reals
from ._vectors.expansion import Expansion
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
        vectors = self._solution.vectors(self.nelec)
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
    """Replaces the file in one step, or raises OSError and leaves it as it was."""
    # Killed writers leave these behind. The name is never shared, so a job that overlaps with its
    # own requeue can lose a write, but cannot publish the other's half-written file.
    for stale in glob.glob(glob.escape(path) + _PARTIAL + "[0-9a-f]" * 8):
        with contextlib.suppress(OSError):
            os.remove(stale)
    partial = path + _PARTIAL + os.urandom(4).hex()
    try:
        with _QuietFile(partial, "x+") as stream:
            with signals_deferred():
                _write_body(stream, checkpoint)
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


def load(path: str | os.PathLike[str]) -> Checkpoint:
    """Reads a file written through `chkfile`, for `kernel(..., ci0=load(path))`.

    Raises CheckpointError for a damaged file, a foreign one or a newer format.
    """
    name = os.fspath(path)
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
                return _read(file)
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


def _seal(part: Expansion, fingerprint: Reals) -> int:
    """Ties H c to its H and its c. Stale products would give an energy that is no upper bound."""
    checksum = 0
    for array, kind in (
        (fingerprint, "<f8"),
        ([*part.nelec, part.parity], "<i8"),
        (part.determinants, "<u8"),
        (part.values, "<f8"),
        (part.products, "<f8"),
    ):
        checksum = zlib.crc32(np.ascontiguousarray(array, dtype=kind).data, checksum)
    return checksum


def _write_body(stream: BinaryIO, checkpoint: Checkpoint) -> None:
    with h5py.File(stream, "w", userblock_size=_PREAMBLE_BYTES) as file:
        _fill(file, checkpoint)


def _fill(file: Any, checkpoint: Checkpoint) -> None:
    solution = checkpoint._solution
    file.attrs.update(version=FORMAT_VERSION, norb=checkpoint.norb, nelec=checkpoint.nelec)
    file["fingerprint"] = checkpoint._fingerprint
    for name in ("energies", "errors", "slopes"):
        file[name] = getattr(solution, name)
    for index, part in enumerate(solution.parts):
        group = file.create_group(f"sectors/{index}")
        group.attrs.update(nelec=part.nelec, parity=part.parity)
        group["determinants"] = part.determinants
        group["coefficients"] = part.values
        if part.products is not None:
            group["products"] = part.products
            group.attrs["seal"] = _seal(part, checkpoint._fingerprint)


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"bad {what}")


def _member(group: Any, name: str) -> Any:
    """Follows no link, since one can lead to another file."""
    _require(isinstance(group.get(name, getlink=True), h5py.HardLink), name)
    return group[name]


def _array(group: Any, name: str, dtype: type, shape: tuple[int, ...]) -> Any:
    """A dataset, read only if the file really holds that much."""
    data = _member(group, name)
    _require(data.chunks is None and data.external is None and not data.is_virtual, name)
    _require(data.shape == shape and data.dtype == dtype, name)
    _require(data.id.get_storage_size() == data.nbytes > 0, name)
    array = data[...]
    _require(dtype is np.uint64 or np.isfinite(array).all(), name)
    return array


def _electrons(group: Any, norb: int) -> Electrons:
    alpha, beta = (int(count) for count in group.attrs["nelec"])
    _require(0 <= min(alpha, beta) <= max(alpha, beta) <= norb, "nelec")
    return alpha, beta


def _read(file: Any) -> Checkpoint:
    norb = int(file.attrs["norb"])
    _require(1 <= norb <= MAX_ORBITALS, "norb")
    nelec = _electrons(file, norb)
    fingerprint = _array(file, "fingerprint", np.float64, (4,))
    sectors = _member(file, "sectors")
    _require(1 <= len(sectors) <= MAX_ROOTS, "sectors")
    parts = [_read_part(_member(sectors, str(n)), norb, fingerprint) for n in range(len(sectors))]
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


def _read_part(group: Any, norb: int, fingerprint: Reals) -> Expansion:
    nelec, parity = _electrons(group, norb), int(group.attrs["parity"])
    _require(parity == 0 or (abs(parity) == 1 and nelec[0] == nelec[1]), "parity")
    size, columns = _member(group, "coefficients").shape
    _require(columns <= MAX_ROOTS, "number of roots")
    determinants = _array(group, "determinants", np.uint64, (size, 2, word_count(norb)))
    values = _array(group, "coefficients", np.float64, (size, columns))
    part = Expansion(norb, nelec, parity, determinants, values)
    _require(_is_basis(part), "determinants")
    _require(np.abs(part.gram() - np.eye(columns)).max() < 1e-4, "coefficients")
    if "products" not in group:
        return part
    whole = replace(part, products=_array(group, "products", np.float64, values.shape))
    return whole if int(group.attrs.get("seal", -1)) == _seal(whole, fingerprint) else part


def _is_basis(part: Expansion) -> bool:
    """The engine takes on trust that each row names a function, in its way, and no two the same."""
    if not fits_space(part.determinants, np.ones(part.size, dtype=bool), part.norb, part.nelec):
        return False
    if part.parity < 0 and not part.open_shells().all():
        return False
    records = words_of(make_sparse(part.determinants, np.ones(part.size), part.norb, part.nelec))
    names, _ = _core.merge_records(part.norb, [records], part.parity != 0)
    return np.array_equal(names, part.determinants)
