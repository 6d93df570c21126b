"""The layout and the storage of the dense Dirac matrix that cython_kernels/dirac.pxd works on."""

import numpy as np

from hpcsubset.memory import usable_memory
from hpcsubset.physics.dirac import hop_factors
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model

MAX_SITES = 15_000  # LAPACK counts the (3V)^2 entries in 32 bits
_WORK_PER_ROW = 64  # as in dense.pxd


class DenseDirac:
    """D for one model. At m = 0 it is stored as its even-odd and odd-even halves."""

    def __init__(self, model: Model) -> None:
        lattice = model.lattice
        halves, size = shape(model)
        self.mass = model.mass
        self.forward = np.ascontiguousarray(lattice.forward)
        self.ahead, self.behind = hop_factors(model)
        self.norm = 2 * max(abs(model.mass), float(np.exp(abs(model.mu.real))))
        self.half = lattice.parity * np.int32(halves - 1)
        self.place = np.empty(lattice.volume, np.int32)
        order = _folded_order(lattice)
        for half in range(halves):
            self.place[order[self.half[order] == half]] = np.arange(0, size, 3)
        self.matrix = np.empty((halves, size, size), np.complex128)
        self.work = np.empty(_WORK_PER_ROW * size, np.complex128)
        self.pivots = np.empty(halves * size, np.int32)


def shape(model: Model) -> tuple[int, int]:
    """The number of square matrices that hold D, and the rows of each."""
    halves = 1 if model.mass else 2
    return halves, 3 * model.lattice.volume // halves


def size_objection(model: Model) -> str | None:
    """Why this model's matrix cannot be held, as the rest of a sentence. Allocates nothing."""
    halves, size = shape(model)
    needed, memory = 16 * halves * size**2, usable_memory()
    if model.lattice.volume > MAX_SITES:
        return f"holds a dense matrix, up to a limit of {MAX_SITES} sites: take a smaller lattice"
    if needed > memory:
        return (
            f"needs {needed / 1e9:.1f} GB for its dense matrix, past the {memory / 1e9:.1f} GB "
            "that this process may use: take a smaller lattice, or ask for more memory"
        )
    return None


def _folded_order(lattice: Lattice) -> np.ndarray:
    """The sites with their slices in the order 0, Nt - 1, 1, Nt - 2, ...

    This turns the ring of slices into a band. Elimination is then cheaper, and its entries cannot
    grow exponentially with Nt, as they can in the corner of a cyclic matrix.
    """
    t = lattice.coordinates[:, 0]
    return np.argsort(np.minimum(2 * t, 2 * (lattice.nt - t) - 1), kind="stable")
