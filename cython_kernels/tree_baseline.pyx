# distutils: language = c++
"""The tree kernel, built for any CPU."""

include "tree.pxi"
