"""Lattice QCD at nonzero chemical potential by centre subsets."""
