"""The work that a run has left: its share for each team, and the progress that it shows."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.parallel.teams import Progress
from hpcsubset.parallel.world import Communicator
from hpcsubset.runs import targets
from hpcsubset.runs.cost import estimated_step
from hpcsubset.runs.running_chain import ChainTask, share_done, warmup_left
from hpcsubset.runs.schedule import schedule
from hpcsubset.storage.runs.description import ChainKey
from hpcsubset.storage.runs.layout import STATE, SUMS, Key, Tables
from hpcsubset.storage.runs.recovery import RunIndex
from hpcsubset.storage.runs.status import Status

ShowTargets = Callable[[Sequence[targets.TargetReport]], None]


class WorkLeft:
    """Rank 0's account of the chains: where each stands, and how far that takes the run.

    Progress counts the steps of all chains, with the warm-up. Where points differ in cost, a step
    counts as its share of the whole work, so that the count moves at an even pace. With target
    errors, the total is what the latest tests expect.
    """

    def __init__(
        self,
        index: RunIndex,
        states: Tables,
        ranks: Communicator,
        progress: Progress | None,
        show_targets: ShowTargets | None,
    ) -> None:
        self._states, self._ranks = states, ranks
        self._progress, self._show_targets = progress, show_targets
        self._costs = list(map(estimated_step, index.description.points))
        steps, seconds = _planned_steps(index), [cost.seconds() for cost in self._costs]
        mean = sum(n * each for n, each in zip(steps, seconds, strict=True)) / sum(steps)
        self._weights = [round(each / mean, 12) for each in seconds]
        self._total, self._at_checkpoint, self._shown = 0, 0.0, 0.0
        if ranks.rank == 0 and any(point.targets for point in index.description.points):
            load_pyerrors()  # now, since its second or two would distort the pace
        self._began, self._done_in_job = time.monotonic(), 0.0
        self.count(index)

    def count(self, index: RunIndex) -> None:
        """Set the progress from a checkpoint, and show it."""
        if self._ranks.rank > 0:
            return
        points, steps = index.description.points, _planned_steps(index)
        total = sum(n * weight for n, weight in zip(steps, self._weights, strict=True))
        ends = [index.expected_steps(number) for number in range(len(points))]
        tasks = (self._task(index, key, ends[key[0]]) for key in index.description.chain_keys())
        self._total = max(round(total), 1)
        self._at_checkpoint = self._total - sum(task.steps * task.weight for task in tasks)
        if self._show_targets:
            self._show_targets(targets.reports(index))
        self.show_progress(0.0)

    def show_progress(self, since_checkpoint: float) -> None:
        if self._progress:
            self._shown = min(max(self._shown, self._at_checkpoint + since_checkpoint), self._total)
            with suppress(OSError):  # a function that prints to a closed pipe must not cost steps
                self._progress(self._shown, self._total)

    def share_out(self, index: RunIndex) -> Sequence[tuple[int, Sequence[ChainTask]]]:
        """The teams for the chains that are short of their goal. Empty on the other ranks."""
        if self._ranks.rank > 0:
            return []
        goals = [index.goal(number) for number in range(len(index.description.points))]
        tasks = {key: self._task(index, key, goals[key[0]]) for key in index.unfinished()}
        work = {key: self._costs[key[0]].times(task.steps) for key, task in tasks.items()}
        teams = schedule(work, self._ranks.size)
        if any(point.targets for point in index.description.points):
            # Shortest first, or a hopeless point with ever more steps would hold up the others.
            teams = [team._replace(chains=team.chains[::-1]) for team in teams]
        return [(size, [tasks[key] for key in chains]) for size, chains in teams]

    def after_work(self, index: RunIndex, states: Tables, done: float) -> Status:
        """Collective: take in each rank's new states and progress, for the next checkpoint."""
        for each_states, each_done in self._ranks.gather((states, done)):
            self._states |= each_states
            self._at_checkpoint += each_done
            self._done_in_job += each_done
        return self._ranks.broadcast(self._timed(index.status))

    def after_tests(self, index: RunIndex) -> Status:
        """Collective: test the errors of points that are due, for the next checkpoint."""

        def test() -> Status:
            status = replace(
                index.status, tests={**index.status.tests, **targets.next_tests(index)}
            )
            self.count(replace(index, status=status))
            return self._timed(status)

        return self._ranks.on_root(test)

    def _timed(self, status: Status) -> Status:
        if not self._done_in_job > 0:
            return status
        pace = self._done_in_job / (time.monotonic() - self._began)
        left = max(self._total - self._at_checkpoint, 0) / pace
        return replace(status, seconds_left=left, steps_per_second=pace)

    def _task(self, index: RunIndex, key: ChainKey, goal: int) -> ChainTask:
        state, sums = (self._states.get(Key(*key, table)) for table in (STATE, SUMS))
        steps: float = max(goal - index.steps_done(key), 0)
        if steps:
            steps += warmup_left(index.description.points[key[0]], key, self._states)
            steps -= share_done(() if sums is None else sums)
        return ChainTask(key, goal, steps, self._weights[key[0]], state, sums)


def _planned_steps(index: RunIndex) -> list[int]:
    """Of each point, over all its chains and with the warm-up."""
    points = enumerate(index.description.points)
    return [each.chains * (each.options.warmup + index.expected_steps(n)) for n, each in points]
