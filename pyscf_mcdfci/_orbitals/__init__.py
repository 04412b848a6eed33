"""Orbitals in which the vector is short."""
