"""What `--chkfile` and `--resume` do with a checkpoint that is already there."""

import contextlib
import os
import shutil
from typing import Any

from .._files.checkpoint import Checkpoint, check_destination, load
from .._runtime.ranks import group_of
from .console import Console


def starting_checkpoint(
    chkfile: str | None, resume: bool, console: Console, comm: Any
) -> Checkpoint | None:
    """A missing file is no error, so that one command line serves a job and its requeues."""
    if chkfile is None or not group_of(comm).from_leader(
        lambda: _prepare(chkfile, resume, console)
    ):
        return None
    return load(chkfile, comm)


def _prepare(chkfile: str, resume: bool, console: Console) -> bool:
    """Whether there is a checkpoint to go on from."""
    path = check_destination(chkfile)
    if not (os.path.exists(path) and os.path.getsize(path)):
        if resume:
            console.note("There is no checkpoint %s yet: starting afresh", chkfile)
        return False
    if resume:
        return True
    _keep_copy(path, check_destination(path + ".old"))
    console.warn(
        "%s is replaced, since --resume was not given; the earlier checkpoint is kept as %s",
        chkfile,
        path + ".old",
    )
    return False


def _keep_copy(path: str, copy: str) -> None:
    """A forgotten flag must not cost a week's work."""
    with contextlib.suppress(FileNotFoundError):
        os.remove(copy)
    try:
        os.link(path, copy)  # enough, because checkpoints are replaced and never written in place
    except OSError:
        shutil.copyfile(path, copy)
