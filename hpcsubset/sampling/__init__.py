"""Proposals, the Metropolis chain and its measurements. No MPI and no files."""
