"""What the writer and the reader agree on."""

import zlib
from typing import Any, BinaryIO

import numpy as np

from ..._runtime.types import Electrons, Reals

# Format 2 adds the rotation. A file without one is written as format 1, which release 0.1.0 reads:
# what else has been added is optional, and can be passed over without harm.
FORMAT_VERSION = 2
# HDF5 leaves this much at the start of a file to its user. The checksum kept there is verified
# before the library sees the file, because damaged HDF5 can crash it.
PREAMBLE_BYTES = 512
MAGIC = b"pyscf-mcdfci checkpoint\n"
ARRAYS = ("determinants", "coefficients", "products")
ROWS_AT_ONCE = 1 << 18


def version_for(rotation: Reals | None) -> int:
    return 1 if rotation is None else 2


def file_checksum(stream: BinaryIO) -> int:
    stream.seek(PREAMBLE_BYTES)
    checksum = 0
    while block := stream.read(1 << 20):
        checksum = zlib.crc32(block, checksum)
    return checksum


def operator_seal(fingerprint: Reals, rotation: Reals | None) -> int:
    """A seal ties H c to its H and its c: stale products would give no upper bound."""
    seal = sealed(fingerprint, 0)
    return seal if rotation is None else sealed(rotation, seal)


def sector_seal(seal: int, nelec: Electrons, parity: int) -> int:
    """From that of the operator. It goes on over all the rows of each of ARRAYS."""
    return sealed(np.array([*nelec, parity], dtype=np.int64), seal)


def sealed(array: Any, seal: int) -> int:
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, seal)
