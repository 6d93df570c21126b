"""What a run would cost, from a short measurement on this machine. Writes nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.world import Communicator, world
from hpcsubset.physics.model import Model
from hpcsubset.runs import plan
from hpcsubset.runs.cost import MOST_RANKS, Cost
from hpcsubset.runs.running_chain import warmup_left
from hpcsubset.runs.schedule import schedule
from hpcsubset.runs.settings import RunSettings
from hpcsubset.runs.timing import timed_steps
from hpcsubset.storage.runs.description import ChainKey, Point
from hpcsubset.storage.runs.layout import STATE
from hpcsubset.storage.runs.recovery import recover

SHORTEST_JOB = 10.0  # seconds: no more ranks are suggested for a job that takes less
_MOST_REGROUPINGS = 20  # that a forecast follows


@dataclass(frozen=True)
class PointForecast:
    model: Model
    engine: str
    members: int
    steps: int  # that are left, over all chains and with the warm-up
    step_seconds: float  # of a measured step on one core
    core_seconds: float


@dataclass(frozen=True)
class Forecast:
    points: tuple[PointForecast, ...]
    core_seconds: float
    ranks: int  # sensible for the job
    seconds: float  # on that many
    launched_ranks: int
    launched_seconds: float


def dry_run(
    settings: RunSettings, *, ignore_output: bool = False, communicator: Communicator | None = None
) -> Forecast:
    """Collective. Refuses what the run would refuse, and counts only what a resume has left."""
    ranks = communicator or world()
    isa = common_instruction_set(ranks, settings.isa)
    return ranks.on_root(lambda: _forecast(*_work_left(settings, ignore_output), isa, ranks.size))


def _work_left(
    settings: RunSettings, ignore_output: bool
) -> tuple[tuple[Point, ...], dict[ChainKey, tuple[int, int]]]:
    """The settled points, and each unfinished chain's warm-up steps and measured steps."""
    if not ignore_output and plan.is_resumed(settings):
        ledger, saved = recover(settings.output, lambda key: key.table == STATE)
        run = plan.resumed_run(ledger.description, settings, plan.say_nothing)
        done = {key: ledger.steps_done(key) for key in run.chain_keys()}
    else:
        run = plan.new_run(settings, plan.say_nothing)
        done, saved = dict.fromkeys(run.chain_keys(), 0), {}
    return run.points, {
        key: (warmup_left(point, key, saved), point.steps - steps)
        for key, steps in done.items()
        if steps < (point := run.points[key[0]]).steps
    }


def _forecast(
    points: Sequence[Point], left: dict[ChainKey, tuple[int, int]], isa: str, launched: int
) -> Forecast:
    alike = {_cost_class(point): point for point in points}
    measured = {kind: timed_steps(point, isa) for kind, point in alike.items()}
    timings = [measured[_cost_class(point)] for point in points]
    costs, steps, seconds = {}, [0] * len(points), [0.0] * len(points)
    for key, (warmup, sampling) in left.items():
        warmup_step, step = timings[key[0]]
        costs[key] = step.times(sampling).plus(warmup_step.times(warmup))
        steps[key[0]] += warmup + sampling
        seconds[key[0]] += costs[key].seconds()
    forecasts = tuple(
        PointForecast(
            point.model, point.engine, point.model.subset.members, count, step.seconds(), total
        )
        for point, (_, step), count, total in zip(points, timings, steps, seconds, strict=True)
    )
    sensible = {step: step.sensible_ranks() for _, step in measured.values()}
    ranks = _sensible_job(costs, [sensible[step] for _, step in timings])
    wall_seconds = [_wall_seconds(costs, each) for each in (ranks, launched)]
    return Forecast(forecasts, sum(seconds), ranks, wall_seconds[0], launched, wall_seconds[1])


def _cost_class(point: Point) -> object:
    """Points that differ only in the size of mu, mass or beta cost about the same."""
    m = point.model
    return m.lattice, m.subset, m.flavours, bool(m.mass), bool(m.beta), point.engine, point.options


def _sensible_job(costs: dict[ChainKey, Cost], sensible: list[int]) -> int:
    """Enough ranks to finish all chains while the longest runs on its own sensible number."""
    longest, rank_seconds = SHORTEST_JOB, 0.0
    for (point, _), cost in costs.items():
        ranks = sensible[point]
        seconds = cost.seconds(ranks)
        longest, rank_seconds = max(longest, seconds), rank_seconds + ranks * seconds
    return max(1, min(round(rank_seconds / longest), MOST_RANKS))


def _wall_seconds(costs: dict[ChainKey, Cost], ranks: int) -> float:
    """Until a team runs dry the chains keep their teams. Then the rest is dealt out anew."""
    elapsed, regroupings = 0.0, 0
    while costs:
        teams = schedule(costs, ranks)
        queues = [[(key, costs[key].seconds(team.ranks)) for key in team.chains] for team in teams]
        lengths = [sum(seconds for _, seconds in queue) for queue in queues]
        regroupings += 1
        shift = min(lengths) if regroupings < _MOST_REGROUPINGS else max(lengths)
        elapsed += shift
        rest = {}
        for queue in queues:
            end = 0.0
            for key, seconds in queue:
                if (end := end + seconds) > shift * (1 + 1e-9):
                    rest[key] = costs[key].times(min(1.0, (end - shift) / seconds))
        costs = rest
    return elapsed
