"""The staggered Dirac operator.

The link U from x to y = x + nu adds `ahead * U` to D[x, y] and `behind * U^dagger` to D[y, x].
The diagonal is 2m.
"""

import numpy as np
from numpy.typing import NDArray

from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, dagger


def hop_factors(model: Model) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """`ahead` and `behind`, each of shape (V, d): staggered phase, boundary sign and exp(+-mu)."""
    lattice = model.lattice
    x = lattice.coordinates
    signs = np.ascontiguousarray(1.0 - 2.0 * ((np.cumsum(x, axis=1) - x) % 2))
    if not model.periodic:
        signs[x[:, 0] == lattice.nt - 1, 0] *= -1
    fugacity = np.ones(lattice.dimensions, np.complex128)
    fugacity[0] = np.exp(model.mu)
    return signs * fugacity, -signs / fugacity


def dirac_matrix(model: Model, links: Links) -> NDArray[np.complex128]:
    """D as a dense 3V x 3V matrix, colour fastest."""
    lattice = model.lattice
    sites = np.arange(lattice.volume)
    field = links.reshape(lattice.volume, lattice.dimensions, 3, 3)
    ahead, behind = hop_factors(model)
    blocks = np.zeros((lattice.volume, 3, lattice.volume, 3), np.complex128)
    for nu, neighbours in enumerate(lattice.forward.T):
        blocks[sites, :, neighbours] += ahead[:, nu, None, None] * field[:, nu]
        blocks[neighbours, :, sites] += behind[:, nu, None, None] * dagger(field[:, nu])
    matrix = blocks.reshape(3 * lattice.volume, -1)
    np.fill_diagonal(matrix, 2 * model.mass)
    return matrix
