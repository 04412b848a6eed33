"""Operators beyond two bodies; csrc/manybody/ documents them."""
