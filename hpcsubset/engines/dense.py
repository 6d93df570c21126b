"""The form in which the kernel of cython_kernels/dense/ holds the Dirac matrix, and its size."""

import functools
import math
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines import instruction_sets
from hpcsubset.memory import shortage
from hpcsubset.physics.dirac import hop_factors
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model

if TYPE_CHECKING:
    from hpcsubset.kernels.dense_baseline import Operator

MAX_SITES = 15_000
ALLOWED_LOSS = 100.0  # of accuracy in a weight, for the matrix of half the order


class Form(IntEnum):
    """With the even sites first, D = [[2m, H], [K, 2m]]. The numbers are those of dirac.hpp."""

    HALVES = 0  # H and K, at m = 0
    REDUCED = 1  # M = 4 m^2 - K H, which has the determinant of D and half its order
    WHOLE = 2


def form(model: Model, allowed_loss: float) -> Form:
    """The cheapest form whose rounding errors are at most about `allowed_loss` times those of D.

    M is what remains after eliminating the even sites with the pivot 2m. That amplifies errors by
    the size of the hops over 2m.
    """
    if not model.mass:
        return Form.HALVES
    loss = math.exp(abs(model.mu.real)) / abs(model.mass)
    pays = model.lattice.volume > 8  # below that, forming M costs more than it saves
    return Form.REDUCED if pays and loss <= allowed_loss else Form.WHOLE


def operator(model: Model, isa: str, allowed_loss: float, route: str = "auto") -> "Operator":
    """D as the kernel for this instruction set takes it."""
    lattice = model.lattice
    result: Operator = instruction_sets.kernel("dense", isa).Operator(
        lattice.nt,
        lattice.parity,
        places(lattice, route),
        np.ascontiguousarray(lattice.forward),
        *hop_factors(model),
        model.mass,
        form(model, allowed_loss),
    )
    return result


def usual_route(lattice: Lattice) -> str:
    return "shells" if lattice.dimensions > 2 else "folded"


def places(lattice: Lattice, route: str = "auto") -> NDArray[np.int32]:
    """Each site's place in the order of elimination, along which a sweep also takes the sites."""
    is_folded = (usual_route(lattice) if route == "auto" else route) == "folded"
    return folded_places(lattice) if is_folded else _shell_places(lattice)


@functools.lru_cache(maxsize=8)
def _shell_places(lattice: Lattice) -> NDArray[np.int32]:
    """As `folded_places`, but by the distance from one site, after Cuthill and McKee.

    In more than two dimensions, such shells have fewer sites than the slices of a folded order.
    """
    folded, order = folded_places(lattice), {0: None}
    neighbours = np.concatenate([lattice.forward, lattice.backward], axis=1)
    neighbours = np.take_along_axis(neighbours, folded[neighbours].argsort(axis=1), axis=1)
    shell = [0]
    while shell := [x for x in dict.fromkeys(neighbours[shell].ravel().tolist()) if x not in order]:
        order |= dict.fromkeys(shell)
    sites, found = np.array(list(order)), np.empty(lattice.volume, np.int32)
    for parity in (0, 1):
        found[sites[lattice.parity[sites] == parity]] = np.arange(parity, lattice.volume, 2)
    return found


def folded_places(lattice: Lattice) -> NDArray[np.int32]:
    """Each site's place in an order that makes D a band. Places 2k and 2k + 1 differ in parity.

    Along each axis the sites stand in the order 0, N - 1, 1, N - 2, ..., and the longest axis
    varies slowest. Elimination is then cheap, and its entries cannot grow exponentially with N, as
    they can in the corner of a cyclic matrix.
    """
    x, extents = lattice.coordinates, np.array(lattice.extents)
    folded = np.minimum(2 * x, 2 * (extents - x) - 1)
    axes = np.argsort(-extents, kind="stable")
    return np.asarray(np.ravel_multi_index(tuple(folded.T[axes]), extents[axes]), np.int32)


def band(model: Model) -> int:
    """About the width of the Dirac matrix's band, in sites."""
    volume = model.lattice.volume
    folded = min(volume, (6 if model.mass else 4) * volume // max(model.lattice.extents))
    return folded if usual_route(model.lattice) == "folded" else 2 * folded // 3


def shape(model: Model) -> tuple[int, int]:
    """The number of square matrices that hold D itself, and the rows of each."""
    halves = 1 if model.mass else 2
    return halves, 3 * model.lattice.volume // halves


def matrix_bytes(model: Model, allowed_loss: float) -> int:
    """Of the factors. An inverse takes as much again."""
    halves, size = shape(model)
    is_reduced = form(model, allowed_loss) == Form.REDUCED
    return 16 * halves * (size // 2 if is_reduced else size) ** 2


def size_objection(model: Model) -> str | None:
    """Why this model's matrix cannot be held, as the rest of a sentence. Allocates nothing."""
    if model.lattice.volume > MAX_SITES:
        return f"holds a dense matrix, up to a limit of {MAX_SITES} sites: take a smaller lattice"
    return shortage(matrix_bytes(model, ALLOWED_LOSS), "its dense matrix")
