"""Communicators, the work split and launcher checks. The only user of mpi4py."""
