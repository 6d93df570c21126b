"""Ways to compute the sums over a subset, behind one interface. No MPI and no files."""
