"""Arrays that numpy.save wrote, in the shape that links have here."""

import io
import math
from tokenize import TokenError
from typing import BinaryIO

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import Links, lattice_of
from hpcsubset.storage.gauge.gauge_data import check_size

NAME = ".npy"


def matches(start: bytes) -> bool:
    return start.startswith(np.lib.format.MAGIC_PREFIX)


def read(file: BinaryIO, lattice: Lattice | None, notes: list[str]) -> Links:
    npy = np.lib.format
    try:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        lattice_of(np.broadcast_to(np.complex128(0), shape))
    except InputError:
        raise
    except (ValueError, SyntaxError, TokenError):
        raise InputError("the .npy header is cut or damaged: save the array again") from None
    if dtype.kind not in "cfiu":
        raise InputError(f"the array holds {dtype}: save complex numbers")
    start = file.tell()
    check_size(file.seek(0, io.SEEK_END) - start, math.prod(shape) * dtype.itemsize, shape)
    file.seek(0)
    return npy.read_array(file)
