# distutils: language = c++
"""The strip kernel, built for AVX-512."""

include "strip.pxi"
