"""Checkpoint files. docs/checkpoints.md describes the format."""

from .contents import Checkpoint, fingerprint_of, has_fingerprint, saved_solution
from .reading import CheckpointError, load
from .writing import check_destination, saver, write_checkpoint

__all__ = [
    "Checkpoint",
    "CheckpointError",
    "check_destination",
    "fingerprint_of",
    "has_fingerprint",
    "load",
    "saved_solution",
    "saver",
    "write_checkpoint",
]
