"""What is computed from a given vector: density matrices, spin, operators, entropies."""
