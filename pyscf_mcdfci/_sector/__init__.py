"""The solvers of one symmetry sector, behind one protocol."""
