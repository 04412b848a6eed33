"""Reads a checkpoint, and trusts nothing in it."""

import math
import os
import re
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ... import _core
from ..._model.problem import MAX_ORBITALS
from ..._runtime.ranks import Group, group_of
from ..._runtime.settings import MAX_ROOTS
from ..._runtime.signals import signals_deferred
from ..._runtime.stops import Stop
from ..._runtime.types import Electrons
from ..._vectors.expansion import Expansion
from ..._vectors.header import is_orthogonal
from ..._vectors.shares import owned
from ..._vectors.solution import Solution
from ..._vectors.sparse import fits_space, make_sparse, word_count, words_of
from .contents import Checkpoint
from .layout import (
    FORMAT_VERSION,
    MAGIC,
    PREAMBLE_BYTES,
    ROWS_AT_ONCE,
    file_checksum,
    operator_seal,
    sealed,
    sector_seal,
    version_for,
)

_PREAMBLE = re.compile(re.escape(MAGIC) + rb"version (\d{1,9})\n(?:crc32 ([0-9a-f]{8})\n)?")
# What h5py and NumPy raise for a field of the wrong kind.
_MALFORMED = (
    OSError, LookupError, ValueError, TypeError, AttributeError, ArithmeticError, RuntimeError,
)  # fmt: skip
_MOST_COLUMNS = 4 * MAX_ROOTS  # a sector holds spare roots besides those asked for


class CheckpointError(ValueError):
    """A file that is not a whole checkpoint of a format that this release reads."""


def load(path: str | os.PathLike[str], comm: Any = None) -> Checkpoint:
    """Reads a file written through `chkfile`, for `kernel(..., ci0=load(path))`.

    With `comm`, all its ranks call this together, and each keeps only its share. Raises
    CheckpointError for a damaged file, a foreign one or a newer format.
    """
    ranks = group_of(comm)
    with ranks.together():
        checkpoint = _load_share(os.fspath(path), ranks)
        # Collectives come last, since one rank alone may fail to read.
        solution = checkpoint._solution
        parts = [replace(part, group=ranks) for part in solution.parts]
        rivals = [replace(part, group=ranks) for part in solution.rivals]
        for part in parts + rivals:
            if not np.abs(part.gram() - np.eye(part.columns)).max() < 1e-4:
                raise CheckpointError(
                    f"{os.fspath(path)} is damaged (bad coefficients): start afresh"
                )
        return replace(checkpoint, _solution=replace(solution, parts=parts, rivals=rivals))


def _load_share(name: str, ranks: Group) -> Checkpoint:
    with open(name, "rb") as stream:
        preamble = _PREAMBLE.match(stream.read(PREAMBLE_BYTES))
        if preamble is None:
            raise CheckpointError(
                f"{name} is not an MCDFCI checkpoint, or its start is damaged: "
                "give a file that was written through chkfile"
            )
        _check_version(name, int(preamble[1]))
        if preamble[2] != b"%08x" % file_checksum(stream):
            raise CheckpointError(
                f"{name} is damaged: its checksum fails, so it was cut short or changed since it "
                f"was written in format version {int(preamble[1])}. Use a copy, or start afresh"
            )
        try:
            with signals_deferred(), h5py.File(stream, "r") as file:
                return _read(file, int(preamble[1]), ranks)
        except _MALFORMED as error:
            raise CheckpointError(f"{name} is damaged ({error}): start afresh") from None


def _check_version(name: str, version: int) -> None:
    if not 1 <= version <= FORMAT_VERSION:
        raise CheckpointError(
            f"{name} has format version {version}, and this release reads versions 1 to "
            f"{FORMAT_VERSION}: a newer format needs a newer pyscf-mcdfci"
        )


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
    for first, mask in zip(range(0, len(data), ROWS_AT_ONCE), kept, strict=True):
        rows = data[first : first + ROWS_AT_ONCE]
        _require(rows.dtype == np.uint64 or np.isfinite(rows).all(), data.name.split("/")[-1])
        seal = sealed(rows, seal)
        rows = rows[np.unpackbits(mask, count=len(rows)).view(bool)]
        own[filled : filled + len(rows)] = rows
        filled += len(rows)
    return own, seal


def _electrons(group: Any, norb: int) -> Electrons:
    alpha, beta = (int(count) for count in group.attrs["nelec"])
    _require(0 <= min(alpha, beta) <= max(alpha, beta) <= norb, "nelec")
    return alpha, beta


def _read(file: Any, version: int, ranks: Group) -> Checkpoint:
    norb = int(file.attrs["norb"])
    _require(1 <= norb <= MAX_ORBITALS, "norb")
    nelec = _electrons(file, norb)
    fingerprint = _array(file, "fingerprint", np.float64, (4,))
    _require(fingerprint[2:].min() >= 0, "spin penalty")
    rotation = _array(file, "rotation", np.float64, (norb, norb)) if "rotation" in file else None
    _require(version == version_for(rotation), "version")
    _require(rotation is None or is_orthogonal(rotation), "rotation")
    seal = operator_seal(fingerprint, rotation)
    parts = _read_parts(_member(file, "sectors"), norb, seal, ranks)
    _require(parts, "sectors")
    rivals = _read_parts(_member(file, "rivals"), norb, seal, ranks) if "rivals" in file else []
    for part in parts + rivals:  # with fix_spin_, the engine works at a higher Ms
        _require(part.nelec == parts[0].nelec and sum(part.nelec) == sum(nelec), "nelec")
        _require(part.nelec == nelec or max(part.nelec) > max(nelec), "nelec")
    shape = (sum(part.columns for part in parts),)
    _require(shape[0] <= MAX_ROOTS, "number of roots")
    energies, errors, slopes = (
        _array(file, name, np.float64, shape) for name in ("energies", "errors", "slopes")
    )
    _require(errors.min() >= 0, "errors")
    solution = Solution(
        parts,
        energies,
        errors,
        slopes,
        stop=Stop(file.attrs.get("stop", Stop.CONVERGED.value)),
        # A file that says so has settled which states are lowest. Those of release 0.1.0 do not.
        gap=math.ulp(0.0) if file.attrs.get("stop") == Stop.CONVERGED.value else 0.0,
        rotation=rotation,
        lifts=_array(file, "lifts", np.float64, shape) if "lifts" in file else 0.0,
        rivals=rivals,
    )
    return Checkpoint(norb, nelec, solution, fingerprint)


def _read_parts(group: Any, norb: int, seal: int, ranks: Group) -> list[Expansion]:
    return [_read_part(_member(group, str(n)), norb, seal, ranks) for n in range(len(group))]


def _read_part(group: Any, norb: int, seal: int, ranks: Group) -> Expansion:
    nelec, parity = _electrons(group, norb), int(group.attrs["parity"])
    _require(parity == 0 or (abs(parity) == 1 and nelec[0] == nelec[1]), "parity")
    size, columns = _member(group, "coefficients").shape
    _require(columns <= _MOST_COLUMNS, "number of roots")
    names = _dataset(group, "determinants", np.uint64, (size, 2, word_count(norb)))
    kept = [
        np.packbits(owned(names[first : first + ROWS_AT_ONCE], norb, ranks))
        for first in range(0, size, ROWS_AT_ONCE)
    ]
    determinants, seal = _own_rows(names, kept, sector_seal(seal, nelec, parity))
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
    names, _ = _core.merge_records(part.norb, [records], paired=part.parity != 0)
    return np.array_equal(names, part.determinants)
