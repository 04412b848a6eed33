"""What the writer and the reader agree on."""

import zlib
from typing import Any, BinaryIO

import numpy as np

from ..._runtime.types import Electrons, Reals

FORMAT_VERSION = 1
# HDF5 leaves this much at the start of a file to its user. The checksum kept there is verified
# before the library sees the file, because damaged HDF5 can crash it.
PREAMBLE_BYTES = 512
MAGIC = b"pyscf-mcdfci checkpoint\n"
ARRAYS = ("determinants", "coefficients", "products")
ROWS_AT_ONCE = 1 << 18


def file_checksum(stream: BinaryIO) -> int:
    stream.seek(PREAMBLE_BYTES)
    checksum = 0
    while block := stream.read(1 << 20):
        checksum = zlib.crc32(block, checksum)
    return checksum


def first_seal(fingerprint: Reals, nelec: Electrons, parity: int) -> int:
    """A seal ties H c to its H and its c: stale products would give no upper bound.

    It goes on over all the rows of each of ARRAYS.
    """
    return sealed(np.array([*nelec, parity], dtype=np.int64), sealed(fingerprint, 0))


def sealed(array: Any, seal: int) -> int:
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, seal)
