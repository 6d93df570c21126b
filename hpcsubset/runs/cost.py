"""What a chain's step costs on any number of ranks. See docs/internals/performance.md.

Its numbers come from `estimated_step`, which reads no clock, or from runs/timing.py.
"""

import math
from typing import NamedTuple, Self

from hpcsubset.parallel.summation import round_seconds
from hpcsubset.sampling.measurement import sum_seconds
from hpcsubset.sampling.proposals.choice import KINDS
from hpcsubset.storage.runs.description import Point

LATENCY = 10e-6  # seconds: the least that is assumed of a network
EFFICIENCY = 0.8  # that a sensible number of ranks keeps
MOST_RANKS = 4096  # that are ever suggested

_STEP, _DRAW = 3e-5, 7e-5  # seconds in the interpreter
_COLLECTIVES_PER_ROUND = 4  # the order to sum, and the order, barrier and gather for signals
_ROW_LATENCIES = 0.02  # for one item's row to reach rank 0


class Cost(NamedTuple):
    """Of one step or of many, in seconds on one core."""

    serial: float  # the proposal, and the root of each sum
    shared: float  # the work items, which ranks can split
    items: int = 1  # per sum
    sums: float = 1.0
    spread: float = 0.0  # the standard deviation of the items' times, over their mean
    latency: float = LATENCY

    def times(self, steps: float) -> Self:
        return self._replace(
            serial=steps * self.serial, shared=steps * self.shared, sums=steps * self.sums
        )

    def plus(self, other: Self) -> Self:
        serial, shared = self.serial + other.serial, self.shared + other.shared
        return self._replace(serial=serial, shared=shared, sums=self.sums + other.sums)

    def seconds(self, ranks: int = 1) -> float:
        """A sum goes in rounds, and each waits for its slowest pair of ranks and its messages."""
        if min(ranks, self.items) == 1 or not self.shared:
            return self.serial + self.shared
        item, items_per_rank = self.shared / self.sums / self.items, -(-self.items // ranks)
        rounds = math.ceil(items_per_rank * item / max(item, round_seconds(ranks)))
        slowest_pair = math.sqrt(items_per_rank / rounds * math.log(ranks / 2))
        messages = _COLLECTIVES_PER_ROUND * math.ceil(math.log2(ranks)) + ranks - 1
        waiting = rounds * (item * self.spread * slowest_pair + messages * self.latency)
        rows = self.items * _ROW_LATENCIES * self.latency
        return self.serial + min(self.shared, self.sums * (items_per_rank * item + waiting + rows))

    def efficiency(self, ranks: int) -> float:
        return self.seconds() / (ranks * self.seconds(ranks))

    def sensible_ranks(self) -> int:
        """The most that keep their efficiency."""
        counts = range(min(self.items // 2, MOST_RANKS), 1, -1)
        return next((ranks for ranks in counts if self.efficiency(ranks) >= EFFICIENCY), 1)


def estimated_step(point: Point, members: float | None = None) -> Cost:
    """A measured step. `members` is the mean of a drawn subset, which is otherwise its budget.

    The constants are fits to timings on one AVX2 core, good to a factor of two. They never change
    with the machine, so `auto` chooses alike on all.
    """
    model = point.model
    root, member = sum_seconds(model, point.options, point.engine)
    members = (members or model.subset.most_members) if member else 0
    draw = _DRAW * (2 if model.beta else 1) * model.subset.has_draw
    proposal = KINDS[point.options.proposal].seconds(model, point.options.updates)
    return Cost(_STEP + proposal + draw + root, members * member)
