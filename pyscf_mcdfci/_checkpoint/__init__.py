"""Checkpoint files. docs/checkpoints.md describes the format."""

from .contents import Checkpoint, has_fingerprint, saved_solution
from .reading import CheckpointError, load
from .writing import check_destination, write_checkpoint

__all__ = [
    "Checkpoint",
    "CheckpointError",
    "check_destination",
    "has_fingerprint",
    "load",
    "saved_solution",
    "write_checkpoint",
]
