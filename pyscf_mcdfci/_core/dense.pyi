"""The dense solver; csrc/dense/ documents it."""
