"""A model with a seeded link field, in one line."""

import numpy as np

from hpcsubset.engines.base import sum_alone
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import cold_links, dagger, hot_links


def field(lattice, start="hot", **physics):
    model = Model(Lattice.parse(lattice), **physics)
    if start == "cold":
        return model, cold_links(model.lattice)
    return model, hot_links(model.lattice, np.random.default_rng(1))


def label(value):
    """A readable test id for the keywords of `field`."""
    return "-".join(f"{k}={v}" for k, v in value.items()) if isinstance(value, dict) else None


def gauge_transformed(links, rng):
    """`links` after a random gauge transformation."""
    g = hot_links(Lattice(links.shape[:-3]), rng)[..., 0, :, :]
    moved = [g @ links[..., nu, :, :] @ dagger(np.roll(g, -1, nu)) for nu in range(links.shape[-3])]
    return np.stack(moved, axis=-3)


def summed(engine, links, extras):
    """The sums over the subset of the engine's own model."""
    return sum_alone(engine, links, engine.model.subset, extras)
