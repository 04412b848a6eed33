"""Replaces a file in one step, so that a failed or killed writer leaves the old one as it was."""

import contextlib
import errno
import fcntl
import glob
import io
import os
from collections.abc import Iterator
from typing import Any

from .._runtime.advice import OptionError

SHARED = "another run writes to it too: give each run a file of its own"
_PARTIAL = ".mcdfci-partial-"


def writable_path(path: str | os.PathLike[str], given: str) -> str:
    """The path with links resolved. `given` names the option in a refusal."""
    name = os.path.realpath(path)
    if os.path.isdir(name) or not os.path.isdir(os.path.dirname(name)):
        raise OptionError(given, ": give a file name in a folder that exists")
    if not os.access(os.path.dirname(name), os.W_OK | os.X_OK):
        raise OptionError(given, ": give a file name in a writable folder")
    return name


@contextlib.contextmanager
def replacing(path: str) -> Iterator["QuietFile"]:
    """Yields a new file, which takes the place of `path` if the block and all writes succeed."""
    _remove_abandoned(path)
    # The name is never shared, so no run can publish another's half-written file.
    partial = path + _PARTIAL + os.urandom(4).hex()
    try:
        with QuietFile(partial, "x+") as stream:
            _lock(stream)
            yield stream
            stream.raise_failure()
            os.fsync(stream.fileno())
            if not os.path.exists(partial) and os.path.isdir(os.path.dirname(path)):
                raise OSError(errno.EBUSY, SHARED)
            os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)


def _lock(stream: Any) -> bool:
    """Until the stream is closed. False if another holds it, where the file system can tell."""
    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def _remove_abandoned(path: str) -> None:
    """The partial files of killed writers. Those of living ones are locked."""
    for partial in glob.glob(glob.escape(path) + _PARTIAL + "[0-9a-f]" * 8):
        with contextlib.suppress(OSError), open(partial, "r+b") as stream:
            if _lock(stream):
                os.remove(partial)


class QuietFile(io.FileIO):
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
