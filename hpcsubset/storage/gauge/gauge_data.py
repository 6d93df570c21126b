"""The numbers in NERSC and ILDG files, which both formats order alike.

Slowest first: t, z, y, x, direction (x, y, z, t), row, column, real and imaginary part.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import Links

BIG, LITTLE = ">", "<"
TOLERANCE = 1e-5  # on a stated mean, which its writer may have summed in single precision


@dataclass(frozen=True)
class Layout:
    lattice: Lattice  # Nt x Nx x Ny x Nz
    bits: int  # of a real number
    rows: int  # of each link: 2 or 3

    @property
    def site_bytes(self) -> int:
        return 4 * self.rows * 6 * self.bits // 8

    @property
    def size(self) -> int:
        return self.lattice.volume * self.site_bytes

    def __str__(self) -> str:
        return f"{self.lattice} with {self.rows} rows of {self.bits} bits"

    def likeliest_order(self, data: bytes, orders: Iterable[str]) -> str:
        """The byte order in which most rows are unit vectors."""

        def unit_rows(order: str) -> int:
            rows = np.frombuffer(data, f"{order}f{self.bits // 8}").reshape(-1, 6)
            with np.errstate(all="ignore"):
                return int(np.count_nonzero(np.abs(np.square(rows).sum(axis=1) - 1) < 0.01))

        return max(orders, key=unit_rows)

    def links(self, data: bytes, order: str) -> Links:
        nt, nx, ny, nz = self.lattice.extents
        stored = np.frombuffer(data, f"{order}c{self.bits // 4}")
        stored = stored.reshape(nt, nz, ny, nx, 4, self.rows, 3).transpose(0, 3, 2, 1, 4, 5, 6)
        links = np.empty(self.lattice.link_shape, np.complex128)
        with np.errstate(all="ignore"):  # NaN is refused later, by name
            links[..., : self.rows, :] = np.roll(stored, 1, axis=4)
            if self.rows == 2:
                links[..., 2, :] = np.cross(links[..., 0, :], links[..., 1, :]).conj()
        return links


def check_size(found: int, needed: int, content: object) -> None:
    """Refuse `found` bytes of data where `content` takes `needed`."""
    if found != needed:
        fault = "cut short" if found < needed else "oversized"
        raise InputError(
            f"the file is {fault}, with {found} bytes of links where {content} takes {needed}: "
            "copy it again, or fix its header"
        )
