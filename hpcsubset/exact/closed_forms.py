"""The closed form on 2x2 of J. Bloch and F. Bruckmann, arXiv:1508.03522, and a counterexample.

Both are for one flavour, beta = 0, antiperiodic time and the full subset.
"""

import math
from functools import reduce
from itertools import product

import numpy as np

from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import CENTRE, Links, cold_links, dagger


def two_by_two_parts(links: Links, mu: float) -> tuple[float, float]:
    """sigma_I and sigma_II on the massless 2x2 lattice. Their sum is sigma, and neither is < 0."""
    baryon_hops = 4 * math.cosh(3 * mu) ** 2
    first, second = _polyakov_squares(links)
    baryonic = (
        (baryon_hops + _spatial_determinant(links)) ** 2
        + 2 * baryon_hops * (first + second)
        + 4 * first * second
    )
    return baryonic, _mesonic_part(links)


def counterexample() -> tuple[Model, Links]:
    """A field whose full subset has a negative weight. See docs/internals/search.md."""
    model = Model(Lattice((4, 2, 2)), mu=0.36)
    field = cold_links(model.lattice)
    field[1:, 1, 0, 1] *= CENTRE[1]
    field[0, 0, 1, 2] *= CENTRE[1]
    field[3, 0, 1, 2] *= CENTRE[2]
    field[3, 0, 0, 0] = field[3, 1, 1, 0] = np.diag(CENTRE)
    return model, field


def _loop(links: Links) -> complex:
    return complex(np.trace(reduce(np.matmul, links)))


def _polyakov_squares(links: Links) -> list[float]:
    return [abs(_loop(links[:, x, 0])) ** 2 for x in (0, 1)]


def _spatial_determinant(links: Links) -> float:
    """det S = 4 Im tr W1 Im tr W2, with W the loop around space on each time slice."""
    return 4 * _loop(links[0, :, 1]).imag * _loop(links[1, :, 1]).imag


def _mesonic_part(links: Links) -> float:
    """|det S|^2 times the subset's mean of |tr M|^2 + |tr adj M|^2, with M = T1 S2^-1 T2 S1^-1.

    Adjugates stand for the inverses, since S is singular on a cold field.
    """
    rotations = np.array(list(product(CENTRE, repeat=4))).reshape(-1, 2, 2, 1, 1)
    temporal, spatial = rotations * links[:, :, 0], links[:, :, 1]
    t1 = temporal[:, 0, 0] + dagger(temporal[:, 1, 0])
    t2 = -(temporal[:, 1, 1] + dagger(temporal[:, 0, 1]))
    s1 = dagger(spatial[0, 1]) - spatial[0, 0]
    s2 = spatial[1, 1] - dagger(spatial[1, 0])
    loops = t1 @ _adjugate(s2) @ t2 @ _adjugate(s1), s1 @ _adjugate(t2) @ s2 @ _adjugate(t1)
    return sum(float(np.mean(np.abs(np.einsum("kaa->k", loop)) ** 2)) for loop in loops)


def _adjugate(matrices: Links) -> Links:
    cofactors = np.cross(np.roll(matrices, -1, axis=-2), np.roll(matrices, -2, axis=-2))
    return np.asarray(cofactors.swapaxes(-1, -2))
