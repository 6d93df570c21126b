"""How far a run has come, as one number that moves at an even pace."""

from collections.abc import Callable, Mapping, Sequence

from hpcsubset.runs.cost import estimated_step
from hpcsubset.storage.runs.description import ChainKey, Point

Progress = Callable[[float, int], None]
"""Gets the steps done and their total, over all chains and with the warm-up.

Where points differ in cost, a step counts as its share of the whole work.
"""


class WeightedProgress:
    def __init__(self, points: Sequence[Point], progress: Progress | None) -> None:
        steps = [point.chains * (point.options.warmup + point.steps) for point in points]
        costs = [estimated_step(point).seconds() for point in points]
        self._total = sum(steps)
        mean = sum(count * cost for count, cost in zip(steps, costs, strict=True)) / self._total
        self._weights = [round(cost / mean, 12) for cost in costs]
        self._progress = progress
        self._at_start = self._shown = 0.0

    def weigh(self, chain: ChainKey, steps: float) -> float:
        return self._weights[chain[0]] * steps

    def start_from(self, steps_left: Mapping[ChainKey, int]) -> None:
        self._at_start = self._total - sum(self.weigh(*each) for each in steps_left.items())
        self.show(0.0)

    def show(self, gained: float) -> None:
        """`gained` is the weighed steps since `start_from`."""
        if self._progress:
            self._shown = min(max(self._shown, self._at_start + gained), self._total)
            self._progress(self._shown, self._total)
