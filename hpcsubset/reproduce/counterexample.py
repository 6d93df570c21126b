"""The field of docs/search.md, whose full subset has a negative weight against the conjecture."""

import numpy as np

from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Sums
from hpcsubset.jobs.model_input import read_model
from hpcsubset.physics.su3 import Links, cold_links

MODEL = read_model("4x2x2", mu=0.36)


def links() -> Links:
    omega = np.exp(2j * np.pi / 3)
    field = cold_links(MODEL.lattice)
    field[1:, 1, 0, 1] *= omega
    field[0, 0, 1, 2] *= omega
    field[3, 0, 1, 2] *= omega**2
    field[3, 0, 0, 0] = field[3, 1, 1, 0] = np.diag(omega ** np.arange(3))
    return field


def weigh() -> Sums:
    return sum_alone(make_engine(MODEL), links(), observables=False)
