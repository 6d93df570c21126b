"""How well a run uses its ranks: `--chains auto`, and the notice of a job that would waste them.

The ranks of a team share the sums of one chain, but wait while its leader updates the links.
Separate chains never wait, but each has its own warm-up. No clock enters, so the same job always
gets the same number of chains.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpcsubset.engines.choice import make_engine
from hpcsubset.errors import InputError
from hpcsubset.inputs.options import MAX_CHAINS
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import hot_links
from hpcsubset.runs.checks import check_memory
from hpcsubset.runs.cost import Cost, estimated_step
from hpcsubset.runs.plan import counted
from hpcsubset.runs.schedule import wall_seconds
from hpcsubset.storage.runs.description import Point
from hpcsubset.storage.runs.status import Standing

_LEAST_USE = 0.5  # of the ranks' time, below which a job says so
_GOOD_ENOUGH = 0.9  # of the best speed: auto takes the fewest chains that have it
_SERIAL_MARGIN = 2.0  # the uncertainty of the cost model, taken on the side that wastes no ranks
_FEWEST_TARGET_STEPS = 10_000  # that a target is assumed to need, over all chains
_SHORTEST_CHAIN = 20  # measured steps

Chains = list[tuple[Cost, int]]  # so many of each cost


def with_chains(
    points: Sequence[Point], numbers: Collection[int], standings: Sequence[Standing], ranks: int
) -> tuple[Point, ...]:
    """`points`, with as many chains for those of these `numbers` as the ranks can use well."""
    if not numbers:
        return tuple(points)
    others = sum(point.chains for n, point in enumerate(points) if n not in numbers)
    most = min(ranks, (MAX_CHAINS - others) // len(numbers))
    while most > 1:
        scan = [points[n] for n in numbers if not points[n].targets]
        equal = _for_steps(scan, ranks, most) if scan else 1
        grown = list(points)
        for n in numbers:
            point = points[n]
            chains = _for_targets(point, standings[n], ranks, most) if point.targets else equal
            grown[n] = replace(point, chains=max(point.chains, chains))
        if _fits(grown):
            return tuple(grown)
        most //= 2
    return tuple(points)


def estimated_chains(points: Sequence[Point], standings: Sequence[Standing]) -> Chains:
    """The work that is left, by the cost model."""
    chains = []
    for point, standing in zip(points, standings, strict=True):
        step, end = _step(point), standing.expected_steps
        left = (end - done + (0 if done else point.options.warmup) for done in standing.lengths)
        chains += [(step.times(steps), 1) for steps in left if steps > 0]
    return chains


def waste_notice(points: Sequence[Point], chains: Chains, ranks: int) -> str:
    """What to tell the user if most of the ranks' time would go into waiting, or ""."""
    total = sum(count * cost.seconds() for cost, count in chains)

    def use(ranks: int) -> float:
        return total / (ranks * wall_seconds(chains, ranks))

    if not total or round(use(ranks), 6) >= _LEAST_USE:
        return ""
    enough = ranks
    while use(enough) < _GOOD_ENOUGH:
        enough = math.floor(enough * _GOOD_ENOUGH)
    is_auto = all("chains" in point.automatic for point in points)
    return (
        f"this job will use about {max(use(ranks), 0.01):.0%} of the time of its {ranks} ranks, "
        f"since it has only {counted(sum(count for _, count in chains), 'chain')} to run: "
        f"{'name more --chains' if is_auto else 'add --chains auto'}, "
        f"or run it on {counted(enough, 'rank')}"
    )


def _for_steps(points: Sequence[Point], ranks: int, most: int) -> int:
    """All points get equally many chains. More of them take longer, and give more steps."""
    costs = [_step(p, _SERIAL_MARGIN).times(p.options.warmup + p.steps) for p in points]

    def seconds_per_chain(chains: int) -> float:
        return wall_seconds([(cost, chains) for cost in costs], ranks) / chains

    counts = {*_even_counts(ranks), math.ceil(ranks / len(points))}
    return _fewest_quick({min(count, most) for count in counts}, seconds_per_chain)


def _for_targets(point: Point, standing: Standing, ranks: int, most: int) -> int:
    """The chains share the steps that the targets need.

    Each point must fill the job alone, since the hardest of a scan outlasts all the others.
    """
    if standing.is_finished:
        return point.chains
    needed = max(_assumed_steps(point), standing.expected_steps * point.chains)
    step, warmup = _step(point, _SERIAL_MARGIN), point.options.warmup
    done = max(standing.lengths)
    started = point.chains if done else 0

    def seconds(chains: int) -> float:
        length = max(min(needed / chains, point.steps), done, _SHORTEST_CHAIN)
        work = [
            (step.times(length - done), started),
            (step.times(warmup + length), chains - started),
        ]
        return wall_seconds(work, ranks) / min(length * chains, needed)

    # No chain should be shorter than its warm-up, whose remains do not average out over chains.
    most = min(most, int(needed / max(warmup, _SHORTEST_CHAIN)))
    counts = {max(min(count, most), point.chains) for count in _even_counts(ranks)}
    return _fewest_quick(counts, seconds)


def _assumed_steps(point: Point) -> float:
    """Before anything is measured: those of independent samples whose spread is of order one."""
    loosest = {t.observable: t.size for t in sorted(point.targets, key=lambda t: t.size)}
    return max(_FEWEST_TARGET_STEPS, max(min(loosest.values()), 1e-6) ** -2)


def _even_counts(ranks: int) -> set[int]:
    """The numbers of chains for teams of each size."""
    return {ranks // size for size in range(1, ranks + 1)}


def _fewest_quick(counts: Collection[int], seconds: Callable[[int], float]) -> int:
    times = {count: seconds(count) for count in counts}
    return min(count for count in counts if _GOOD_ENOUGH * times[count] <= min(times.values()))


def _step(point: Point, serial_margin: float = 1.0) -> Cost:
    step = estimated_step(point)
    items = _items(replace(point.model, mu=0.0, mass=0.0, beta=0.0), point.engine)
    return step._replace(serial=serial_margin * step.serial, items=items)


@lru_cache(maxsize=64)
def _items(model: Model, engine: str) -> int:
    rng = np.random.default_rng(0)
    return make_engine(model, engine).items(
        model.subset.draw(hot_links(model.lattice, rng), 0, rng)
    )


def _fits(points: Sequence[Point]) -> bool:
    try:
        check_memory(points)
    except InputError:
        return False
    return sum(point.chains for point in points) <= MAX_CHAINS
