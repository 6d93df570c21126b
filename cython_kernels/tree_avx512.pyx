# distutils: language = c++
"""The tree kernel, built for AVX-512."""

include "tree.pxi"
