"""Which ranks work on which chains. A poor guess here costs time, but changes no result."""

import heapq
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from hpcsubset.runs.cost import Cost, estimated_step
from hpcsubset.runs.running_chain import ChainTask, share_done, warmup_left
from hpcsubset.storage.runs.description import ChainKey
from hpcsubset.storage.runs.layout import STATE, SUMS, Key, Tables
from hpcsubset.storage.runs.recovery import RunIndex


class Assignment(NamedTuple):
    ranks: int
    chains: list[ChainKey]  # to be finished one after another


class Backlog:
    """Rank 0's account of the work that each chain has left, from one checkpoint to the next."""

    def __init__(self, index: RunIndex, states: Tables) -> None:
        self.states = states  # of each chain that has begun, with its partial sums
        self._costs = list(map(estimated_step, index.description.settled))
        steps, seconds = _planned_steps(index), [cost.seconds() for cost in self._costs]
        mean = sum(n * each for n, each in zip(steps, seconds, strict=True)) / sum(steps)
        self.weights = [round(each / mean, 12) for each in seconds]  # of a step of each point

    def work(self, index: RunIndex) -> tuple[float, float]:
        """All that the run is expected to take, and what is left of it, in weighted steps."""
        total = sum(n * each for n, each in zip(_planned_steps(index), self.weights, strict=True))
        ends = [standing.expected_steps for standing in index.standings()]
        tasks = (self._task(index, key, ends[key[0]]) for key in index.description.chain_keys())
        return total, sum(task.steps * task.weight for task in tasks)

    def teams(self, index: RunIndex, ranks: int) -> list[tuple[int, list[ChainTask]]]:
        """The size and the tasks of each team, for the chains that are short of their goal."""
        goals = [standing.goal for standing in index.standings()]
        tasks = {key: self._task(index, key, goals[key[0]]) for key in index.unfinished()}
        work = {key: self._costs[key[0]].times(task.steps) for key, task in tasks.items()}
        teams = schedule(work, ranks)
        if any(point.targets for point in index.description.points):
            # Shortest first, or a hopeless point with ever more steps would hold up the others.
            teams = [team._replace(chains=team.chains[::-1]) for team in teams]
        return [(size, [tasks[key] for key in chains]) for size, chains in teams]

    def _task(self, index: RunIndex, key: ChainKey, goal: int) -> ChainTask:
        state, sums = (self.states.get(Key(*key, table)) for table in (STATE, SUMS))
        steps: float = max(goal - index.steps_done(key), 0)
        if steps:
            steps += warmup_left(index.description.points[key[0]], key, self.states)
            steps -= share_done(() if sums is None else sums)
        return ChainTask(key, goal, steps, self.weights[key[0]], state, sums)


def _planned_steps(index: RunIndex) -> list[int]:
    """Of each point, over all its chains and with the warm-up."""
    pairs = zip(index.description.points, index.standings(), strict=True)
    return [each.chains * (each.options.warmup + now.expected_steps) for each, now in pairs]


def schedule(costs: Mapping[ChainKey, Cost], ranks: int) -> list[Assignment]:
    """Teams of `ranks` in all, none of them without a chain."""
    longest_first = sorted(costs, key=lambda chain: -costs[chain].seconds())
    if len(costs) >= ranks:
        teams = [Assignment(1, []) for _ in range(ranks)]
        loads = [(0.0, rank) for rank in range(ranks)]
        for chain in longest_first:
            load, rank = loads[0]
            teams[rank].chains.append(chain)
            heapq.heapreplace(loads, (load + costs[chain].seconds(), rank))
        return teams
    sizes = dict.fromkeys(longest_first, 1)
    burdens = sorted((-cost.shared, 1, chain) for chain, cost in costs.items())
    for _ in range(ranks - len(costs)):
        chain = burdens[0][2]
        sizes[chain] += 1
        heapq.heapreplace(burdens, (-costs[chain].shared / sizes[chain], sizes[chain], chain))
    return [Assignment(size, [chain]) for chain, size in sizes.items()]


def wall_seconds(chains: Iterable[tuple[Cost, int]], ranks: int) -> float:
    """For so many chains of each cost.

    The teams are formed anew at each checkpoint, so on average a chain has its share of the ranks.
    """
    kinds = [(cost, count) for cost, count in chains if count and cost.seconds()]
    total = sum(count * cost.seconds() for cost, count in kinds)

    def seconds(cost: Cost) -> float:
        if (share := ranks * cost.seconds() / total) <= 1:
            return total / ranks
        rest, fewer = math.modf(share)
        return 1 / ((1 - rest) / cost.seconds(int(fewer)) + rest / cost.seconds(int(fewer) + 1))

    return max((seconds(cost) for cost, _ in kinds), default=0.0)
