# distutils: language = c++
"""The strip kernel, built for AVX2 and FMA."""

include "strip.pxi"
