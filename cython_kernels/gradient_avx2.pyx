# distutils: language = c++
"""The gradient kernel, built for AVX2 and FMA."""

include "gradient.pxi"
