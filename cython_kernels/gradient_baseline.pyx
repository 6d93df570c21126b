# distutils: language = c++
"""The gradient kernel, built for any CPU."""

include "gradient.pxi"
