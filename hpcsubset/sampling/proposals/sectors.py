"""The move between the centre sectors at imaginary mu. docs/internals/sampling.md explains it."""

import numpy as np

from hpcsubset.physics.su3 import CENTRE, Links


def conjugated(links: Links, rng: np.random.Generator) -> Links:
    """The complex conjugate field, with its Polyakov loops times a random cube root of unity.

    Each of these three maps is its own inverse, and keeps the measure and the gauge action. At a
    Roberge-Weiss point one also keeps the weight, and exchanges the two sectors that meet there.
    """
    result = links.conj()
    result[-1, ..., 0, :, :] *= CENTRE[rng.integers(3)]
    return result
