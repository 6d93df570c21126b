# distutils: language = c++
"""The tree kernel, built for AVX2 and FMA."""

include "tree.pxi"
