# distutils: language = c++
"""The gradient kernel, built for AVX-512."""

include "gradient.pxi"
