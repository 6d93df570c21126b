"""Which ranks work on which chains. A poor guess here costs time, but changes no result."""

import heapq
from collections.abc import Mapping
from typing import NamedTuple

from hpcsubset.storage.runs.description import ChainKey, Point


class Cost(NamedTuple):
    """In seconds on one core."""

    serial: float
    shared: float  # of the sums, which ranks can split

    def times(self, steps: float) -> "Cost":
        return Cost(steps * self.serial, steps * self.shared)


class Team(NamedTuple):
    ranks: int
    chains: list[ChainKey]  # to be finished one after another


def guessed_step_cost(point: Point) -> Cost:
    """Good to a small factor, which is enough to tell dear chains from cheap ones."""
    model, lattice = point.model, point.model.lattice
    if point.engine == "strip":
        return Cost(2e-3 * lattice.nt, 0.0)
    rows = 3 * lattice.volume
    update = 1e-6 + 1e-9 * rows**2
    member = {"tree": 1e-7 if model.mass else 2e-8, "rank6": update}
    return Cost(
        2 * lattice.volume * lattice.dimensions * update,
        model.members * member.get(point.engine, 1e-6 + 3e-10 * rows**3),
    )


def schedule(costs: Mapping[ChainKey, Cost], ranks: int) -> list[Team]:
    """Teams of `ranks` in all, none of them without a chain."""
    dearest_first = sorted(costs, key=lambda chain: -sum(costs[chain]))
    if len(costs) >= ranks:
        teams = [Team(1, []) for _ in range(ranks)]
        loads = [(0.0, rank) for rank in range(ranks)]
        for chain in dearest_first:
            load, rank = loads[0]
            teams[rank].chains.append(chain)
            heapq.heapreplace(loads, (load + sum(costs[chain]), rank))
        return teams
    sizes = dict.fromkeys(dearest_first, 1)
    burdens = sorted((-cost.shared, 1, chain) for chain, cost in costs.items())
    for _ in range(ranks - len(costs)):
        chain = burdens[0][2]
        sizes[chain] += 1
        heapq.heapreplace(burdens, (-costs[chain].shared / sizes[chain], sizes[chain], chain))
    return [Team(size, [chain]) for chain, size in sizes.items()]
