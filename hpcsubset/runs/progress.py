"""The work that a run has left: its share for each team, and the progress that it shows."""

from collections.abc import Sequence

from hpcsubset.parallel.teams import Progress
from hpcsubset.parallel.world import Communicator
from hpcsubset.runs.cost import estimated_step
from hpcsubset.runs.running_chain import ChainTask, warmup_left
from hpcsubset.runs.schedule import schedule
from hpcsubset.storage.runs.layout import STATE, SUMS, Key, Tables
from hpcsubset.storage.runs.recovery import RunIndex


class WorkLeft:
    """Rank 0's account of the chains: where each stands, and how far that takes the run.

    Progress counts the steps of all chains, with the warm-up. Where points differ in cost, a step
    counts as its share of the whole work, so that the count moves at an even pace.
    """

    def __init__(self, states: Tables, ranks: Communicator, progress: Progress | None) -> None:
        self._states, self._ranks, self._progress = states, ranks, progress
        self._total = 0
        self._at_checkpoint = self._shown = 0.0

    def take_states(self, own: Tables) -> None:
        """Collective."""
        for states in self._ranks.gather(own):
            self._states |= states

    def share_out(self, index: RunIndex) -> Sequence[tuple[int, Sequence[ChainTask]]]:
        """The teams for the unfinished chains. Empty on the other ranks."""
        if self._ranks.rank > 0:
            return []
        points = index.description.points
        costs = list(map(estimated_step, points))
        steps = [point.chains * (point.options.warmup + point.steps) for point in points]
        self._total = sum(steps)
        mean = sum(n * cost.seconds() for n, cost in zip(steps, costs, strict=True)) / self._total
        tasks = {}
        for key in index.unfinished():
            point = points[key[0]]
            left = warmup_left(point, key, self._states) + point.steps - index.steps_done(key)
            state, sums = (self._states.get(Key(*key, table)) for table in (STATE, SUMS))
            weight = round(costs[key[0]].seconds() / mean, 12)
            tasks[key] = ChainTask(key, left, weight, state, sums)
        self._at_checkpoint = self._total - sum(task.steps * task.weight for task in tasks.values())
        self.show_progress(0.0)
        work = {key: costs[key[0]].times(task.steps) for key, task in tasks.items()}
        teams = schedule(work, self._ranks.size)
        return [(size, [tasks[key] for key in chains]) for size, chains in teams]

    def show_progress(self, since_checkpoint: float) -> None:
        if self._progress and self._total:
            self._shown = min(max(self._shown, self._at_checkpoint + since_checkpoint), self._total)
            self._progress(self._shown, self._total)
