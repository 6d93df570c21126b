"""Lattice, SU(3), Dirac operator, gauge action and subsets. No MPI and no files."""
