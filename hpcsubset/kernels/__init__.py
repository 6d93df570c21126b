"""The compiled kernels, built from cython_kernels/. Arithmetic only: arrays in, sums out."""
