"""An engine whose items are cheap, many, and sensitive to the order in which they are added."""

import time

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.engines.sums import WIDTH, Extras
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import hot_links


class ToyEngine(Engine):
    """The model's mass is the number of items, and its beta the seconds that each takes."""

    name = "toy"

    def __init__(self, model, isa=None):
        super().__init__(model, isa)
        self.count = int(model.mass)
        self.item_seconds = model.beta
        self.summed = 0

    @classmethod
    def seconds(cls, model):
        return 0.0, 0.0

    def items(self, subset):
        return self.count

    def load(self, links, subset, extras):
        self.offset = links.real.sum() + self.model.mu + extras

    def sum_items(self, first, stop):
        assert 0 <= first < stop <= self.count
        self.summed += stop - first
        time.sleep(self.item_seconds * (stop - first))
        keys = np.arange(first * WIDTH, stop * WIDTH).reshape(-1, WIDTH)
        return (keys * 0.7548776662466927 + self.offset) % 7 - 3


def many_sums(summation):
    """Sums that switch between engines, lattices, fields and numbers of items."""
    rng = np.random.default_rng(2)
    engines = [
        ToyEngine(Model(Lattice(extents), mu=0.1 * items % 1, mass=items))
        for extents in ((2, 2), (4,))
        for items in (1, 2, 3, 5, 250, 20_001)
    ]
    return [
        summation(engine, hot_links(engine.model.lattice, rng), engine.model.subset, extras)
        for extras in (Extras.NONE, Extras.ALL, Extras.NONE)
        for engine in engines
    ]
