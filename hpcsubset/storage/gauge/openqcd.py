"""openQCD's exported gauge files, as its archive.c and README.uflds describe them.

All is little-endian: the extents (time first), the mean of Re tr U_p, and then for each odd site x,
time slowest, the links U(x, mu) and U(x - mu, mu) for mu = 0 to 3. There is no checksum.
"""

import struct
from typing import BinaryIO

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import Links, checked_links
from hpcsubset.storage.gauge.gauge_data import TOLERANCE, Layout, plaquette_of, read_rest

NAME = "openQCD"

_HEAD = struct.Struct("<4id")
_LONGEST_EXTENT = 4096


def matches(start: bytes) -> bool:
    """The format has no mark of its own, so this asks for a plausible head."""
    if len(start) < _HEAD.size:
        return False
    *extents, plaquette = _HEAD.unpack_from(start)
    return all(0 < n <= _LONGEST_EXTENT for n in extents) and abs(plaquette) <= 3 + TOLERANCE


def read(file: BinaryIO, lattice: Lattice | None, notes: list[str]) -> Links:
    *extents, trace = _HEAD.unpack(file.read(_HEAD.size))
    stated = Lattice(tuple(extents))
    data = read_rest(file, Layout(stated, 64, 3).size, f"openQCD's export of {stated}")
    stored = np.frombuffer(data, "<c16").reshape(-1, 4, 2, 3, 3)
    odd = np.indices(extents).sum(axis=0) % 2 == 1
    links = np.empty(stated.link_shape, np.complex128)
    for mu in range(4):
        arriving = np.zeros_like(links[..., mu, :, :])
        arriving[odd] = stored[:, mu, 1]
        links[..., mu, :, :] = np.roll(arriving, -1, axis=mu)
        links[odd, mu] = stored[:, mu, 0]
    if not links[-1, ..., 0, :, :].any():
        raise InputError(
            "this openQCD field has open boundaries in time: give one with periodic boundaries"
        )
    if abs((found := plaquette_of(checked_links(links))) - trace / 3) > TOLERANCE:
        raise InputError(
            f"the links have the plaquette {found:.10f}, but the openQCD header states "
            f"{trace / 3:.10f}: copy the file again, and check that its boundaries are periodic"
        )
    return links
