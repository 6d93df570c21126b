"""A field whose full subset has a negative weight, at one flavour and without a gauge action."""

import numpy as np

from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import CENTRE, Links, cold_links

MODEL = Model(Lattice((4, 2, 2)), mu=0.36)


def links() -> Links:
    """See docs/search.md for its weight in closed form."""
    field = cold_links(MODEL.lattice)
    field[1:, 1, 0, 1] *= CENTRE[1]
    field[0, 0, 1, 2] *= CENTRE[1]
    field[3, 0, 1, 2] *= CENTRE[2]
    field[3, 0, 0, 0] = field[3, 1, 1, 0] = np.diag(CENTRE)
    return field
