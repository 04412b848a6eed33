"""FCIDUMP files and checkpoints."""
