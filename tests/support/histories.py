"""Parameter points to analyse: from real chains, and from histories made to order."""

import numpy as np
from scipy.signal import lfilter

from hpcsubset.analysis.estimates import Fluctuations, of_one_point
from hpcsubset.engines.choice import make_engine
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.sampling.chain import Chain, sample
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.choice import needs_members
from hpcsubset.storage.runs.description import Point
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord

UNSOLVED = Model(Lattice((4, 2)), mu=0.3, beta=1.0)  # it has no exact result to compare with


def numbered(history):
    return {"step": 1.0 + np.arange(len(history["sign"]))} | history


def sampled(model, steps, *, seed=1, chains=1, **options):
    options = ChainOptions(**options)
    engine = make_engine(model, needs_abs_mean=bool(needs_members(options)))
    streams = [(seed, 0, number) for number in range(chains)]
    records = [
        ChainRecord(stream, model.subset, numbered(sample(Chain(engine, options, stream), steps)))
        for stream in streams
    ]
    return PointRecord(Point(model, steps, chains, engine.name, options), tuple(records))


def made_up(*histories, model=UNSOLVED, ensemble="subset", seed=1):
    """A chain for each dictionary of columns. Signs are 1 and steps accepted, unless given."""
    records = []
    for number, columns in enumerate(histories):
        ones = np.ones(len(next(iter(columns.values()))))
        history = {"sign": ones, "accepted": ones} | columns
        history = {name: np.asarray(column, float) for name, column in history.items()}
        records.append(ChainRecord((seed, 0, number), model.subset, numbered(history)))
    point = Point(model, 0, len(records), "tree", ChainOptions(ensemble=ensemble))
    return PointRecord(point, tuple(records))


def mean_of(*chains):
    return Fluctuations.of_ratio(of_one_point(chains))


def noise(steps, tau=0.5, seed=0):
    """An autoregressive series of mean 0, variance 1 and this integrated autocorrelation time."""
    memory = (2 * tau - 1) / (2 * tau + 1)
    kicks = np.random.default_rng(seed).standard_normal(steps)
    kicks[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], kicks)
