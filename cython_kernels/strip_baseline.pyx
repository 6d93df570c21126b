# distutils: language = c++
"""The strip kernel, built for any CPU."""

include "strip.pxi"
