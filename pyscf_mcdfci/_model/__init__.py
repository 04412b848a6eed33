"""What is solved: checked integrals, their symmetry, and the states that are wanted."""
