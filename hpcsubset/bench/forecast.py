"""A model of one chain's step on more ranks than are at hand. docs/performance.md explains it.

It plays through the real split: the rounds that `Pace` asks for, shared out by `pair_bounds`, with
times drawn from those of real work items.
"""

import math
import statistics
import timeit
from collections.abc import Sequence
from dataclasses import dataclass
from time import thread_time

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import accumulate, empty_total
from hpcsubset.parallel.shares import pair_bounds
from hpcsubset.parallel.summation import Pace
from hpcsubset.parallel.world import Communicator, nap_seconds
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, hot_links
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.base import keep_going
from hpcsubset.sampling.proposals.choice import make_proposal

# The least that the model assumes of a network, however fast the ranks at hand are connected.
LEAST_LATENCY = 10e-6  # seconds
BANDWIDTH = 1e9  # bytes a second, into rank 0

_PASSES = 4
_COLLECTIVES_A_ROUND = 4  # the order to sum; and the order, barrier and gather that ask for signals
_STEPS = 5


@dataclass(frozen=True)
class Parts:
    """The measured times, in seconds, that a step is made of."""

    items: int
    item_seconds: NDArray[np.float64]  # of a sample
    proposal: float  # on rank 0 alone
    load: float  # on every rank
    accumulate: float  # of one item's row, on rank 0
    row_bytes: int


@dataclass(frozen=True)
class Forecast:
    lattice: str
    observables: bool
    ranks: int
    seconds: float  # for a step, or for a weight alone where there are no observables
    efficiency: float


def measure_parts(model: Model, observables: bool, isa: str, samples: int) -> Parts:
    """Time an item at a random place in the subset of each of so many Haar fields.

    Each gets the best of a few passes, so the times differ as the work does, and hold little of
    the machine's noise.
    """
    engine, rng = make_engine(model, "tree", isa), np.random.default_rng(0)
    proposal = make_proposal(engine, ChainOptions(), keep_going)

    def stages(links: Links, item: int) -> NDArray[np.float64]:
        clock = [thread_time()]
        proposal.move(links.copy(), rng)
        clock.append(thread_time())
        engine.load(links, observables)
        clock.append(thread_time())
        engine.sum_items(item, item + 1)
        return np.diff([*clock, thread_time()])

    drawn = [(hot_links(model.lattice, rng), rng.integers(engine.items)) for _ in range(samples)]
    passes = [[stages(links, int(item)) for links, item in drawn] for _ in range(_PASSES)]
    moves, loads, items = np.min(passes, axis=0).T
    rows = engine.sum_items(0, 1).repeat(1000, axis=0)
    folding = min(timeit.repeat(lambda: accumulate(empty_total(), rows), number=1)) / len(rows)
    moving = float(moves.mean()) if observables else 0.0
    return Parts(engine.items, items, moving, float(loads.mean()), folding, rows[0].nbytes)


def measure_latency(ranks: Communicator) -> float:
    """Collective: the seconds for a message to cross one level of a collective's tree."""
    if ranks.size == 1:
        return LEAST_LATENCY
    barrier = statistics.median(timeit.repeat(ranks.barrier, number=20, repeat=15)) / 20
    return max(LEAST_LATENCY, ranks.broadcast(barrier) / _levels(ranks.size))


def forecast(
    model: Model, observables: bool, parts: Parts, latency: float, counts: Sequence[int]
) -> list[Forecast]:
    alone = parts.proposal + parts.load + parts.items * float(parts.item_seconds.mean())
    steps = {ranks: step_seconds(parts, latency, ranks) for ranks in counts}
    return [
        Forecast(str(model.lattice), observables, ranks, seconds, alone / (ranks * seconds))
        for ranks, seconds in steps.items()
    ]


def step_seconds(parts: Parts, latency: float, ranks: int) -> float:
    """The mean over a few steps, after one in which the pace settles."""
    rng, pace, times = np.random.default_rng(0), Pace(), []
    for _ in range(1 + _STEPS):
        seconds = parts.proposal + parts.load + _levels(ranks) * latency
        first = 0
        while first < parts.items:
            count = min(pace.round_length(ranks), parts.items - first)
            spent = _round_seconds(parts, latency, ranks, rng.choice(parts.item_seconds, count))
            pace.record(count, ranks, spent)
            first, seconds = first + count, seconds + spent
        times.append(seconds)
    return statistics.fmean(times[1:])


def _round_seconds(parts: Parts, latency: float, ranks: int, items: NDArray[np.float64]) -> float:
    """A round lasts as long as its slowest pair, and then the rows go to rank 0."""
    bounds = pair_bounds(0, len(items), ranks)
    clock = np.concatenate([[0], items.cumsum()])
    start, end = clock[bounds[:-1:2]], clock[bounds[1::2]]
    # Two ranks work towards each other, and the item in the middle goes to the first to reach it.
    middle = np.searchsorted(clock, (start + end) / 2).clip(1)
    meetings = np.stack([clock[middle - 1], clock[middle]])
    pairs = np.maximum(meetings - start, end - meetings).min(axis=0)
    if ranks % 2:
        pairs[-1] = end[-1] - start[-1]
    slowest = float(pairs.max())
    messages = latency * (_COLLECTIVES_A_ROUND * _levels(ranks) + ranks - 1)
    naps = _levels(ranks) * nap_seconds(slowest - float(pairs.min())) / 2
    rows = len(items) * (parts.accumulate + parts.row_bytes / BANDWIDTH)
    return slowest + messages + naps + rows


def _levels(ranks: int) -> int:
    return math.ceil(math.log2(ranks))
