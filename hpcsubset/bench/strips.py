"""The time of the strip engine against Nt, on one core."""

import timeit
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from time import thread_time

import numpy as np

from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import hot_links


@dataclass(frozen=True)
class StripTime:
    nt: int
    mass: float
    beta: float
    seconds: float  # for one weight


def time_strips(models: Sequence[Model], passes: int) -> list[StripTime]:
    """The models take turns, and each gets the best of its passes."""
    rng = np.random.default_rng(0)
    sums = [
        partial(
            sum_alone, make_engine(m, "strip"), hot_links(m.lattice, rng), m.subset, Extras.NONE
        )
        for m in models
    ]
    times = [
        [timeit.timeit(one, timer=thread_time, number=1) for one in sums] for _ in range(passes + 1)
    ]
    best = np.min(times[1:], axis=0).tolist()  # the first pass builds the engine's tables
    return [
        StripTime(model.lattice.nt, model.mass, model.beta, seconds)
        for model, seconds in zip(models, best, strict=True)
    ]
