"""What a run would cost, from a short measurement on this machine. Writes nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcsubset.parallel.summation import WORTH_SHARING, common_instruction_set
from hpcsubset.parallel.world import Communicator, world
from hpcsubset.physics.model import Model
from hpcsubset.runs import plan
from hpcsubset.runs.cost import Timing, time_point
from hpcsubset.runs.running_chain import warmup_left
from hpcsubset.runs.schedule import Cost, schedule
from hpcsubset.runs.settings import RunSettings
from hpcsubset.storage.runs.description import ChainKey, Point
from hpcsubset.storage.runs.layout import STATE
from hpcsubset.storage.runs.recovery import recover

EFFICIENCY = 0.8  # that a sensible number of ranks keeps
MOST_RANKS = 4096  # that are ever suggested
SHORTEST_JOB = 10.0  # seconds: no more ranks are suggested for a job that takes less
_MOST_REGROUPINGS = 20  # that a forecast follows


@dataclass(frozen=True)
class PointForecast:
    model: Model
    engine: str
    members: int
    chains: int
    steps: int  # that are left, over all chains and with the warm-up
    step_seconds: float  # of a measured step on one core
    core_seconds: float
    ranks: int  # sensible for one chain


@dataclass(frozen=True)
class Forecast:
    points: tuple[PointForecast, ...]
    core_seconds: float
    ranks: int  # sensible for the job
    seconds: float  # on that many
    launched_ranks: int
    launched_seconds: float


def dry_run(settings: RunSettings, *, communicator: Communicator | None = None) -> Forecast:
    """Collective. Refuses what the run would refuse, and counts only what a resume has left."""
    return dry_run_points(plan.points_of(settings), settings, communicator=communicator)


def dry_run_points(
    points: Sequence[Point], settings: RunSettings, *, communicator: Communicator | None = None
) -> Forecast:
    """`dry_run` for what `run_points` would do."""
    ranks = communicator or world()
    isa = common_instruction_set(ranks, settings.isa)
    return ranks.on_root(lambda: _forecast(*_work_left(points, settings), isa, ranks.size))


def _work_left(
    points: Sequence[Point], settings: RunSettings
) -> tuple[tuple[Point, ...], dict[ChainKey, tuple[int, int]]]:
    """The settled points, and each unfinished chain's warm-up steps and measured steps."""
    if plan.is_resumed(settings):
        ledger, saved = recover(settings.output, lambda key: key.table == STATE)
        run = plan.resumed_run(ledger.description, points, settings, plan.say_nothing)
        done = {key: ledger.steps_done(key) for key in run.chain_keys()}
    else:
        run = plan.new_run(points, settings, plan.say_nothing)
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
    measured = {kind: time_point(point, isa) for kind, point in alike.items()}
    timings = [measured[_cost_class(point)] for point in points]
    costs, steps, seconds = {}, [0] * len(points), [0.0] * len(points)
    for key, (warmup, sampling) in left.items():
        timing = timings[key[0]]
        both = zip(timing.warmup_step.times(warmup), timing.step.times(sampling), strict=True)
        costs[key] = Cost(*map(sum, both))
        steps[key[0]] += warmup + sampling
        seconds[key[0]] += sum(costs[key])
    forecasts = tuple(
        PointForecast(
            point.model,
            point.engine,
            point.model.members,
            point.chains,
            steps[number],
            sum(timings[number].step),
            seconds[number],
            _sensible_ranks(timings[number]),
        )
        for number, point in enumerate(points)
    )
    ranks = _sensible_job(costs, timings)
    wall_seconds = [_wall_seconds(costs, timings, each) for each in (ranks, launched)]
    return Forecast(forecasts, sum(seconds), ranks, wall_seconds[0], launched, wall_seconds[1])


def _cost_class(point: Point) -> object:
    """Points that differ only in the size of mu, mass or beta cost about the same."""
    m = point.model
    return m.lattice, m.subset, m.flavours, bool(m.mass), bool(m.beta), point.engine, point.options


def _sensible_ranks(timing: Timing) -> int:
    """The most that keep their efficiency, by Amdahl's law with the messages as serial work."""
    serial = timing.step.serial + timing.sums * WORTH_SHARING
    most = 1 + (1 / EFFICIENCY - 1) * sum(timing.step) / serial
    return max(1, int(min(most, timing.items / 2, MOST_RANKS)))


def _sensible_job(costs: dict[ChainKey, Cost], timings: list[Timing]) -> int:
    """Enough ranks to finish all chains while the longest runs on its own sensible number."""
    longest, rank_seconds = SHORTEST_JOB, 0.0
    for (point, _), cost in costs.items():
        ranks = _sensible_ranks(timings[point])
        seconds = _seconds(cost, timings[point], ranks)
        longest, rank_seconds = max(longest, seconds), rank_seconds + ranks * seconds
    return max(1, min(round(rank_seconds / longest), MOST_RANKS))


def _seconds(cost: Cost, timing: Timing, ranks: int) -> float:
    """For one chain on a team of `ranks`."""
    return cost.serial + cost.shared * -(-timing.items // ranks) / timing.items


def _wall_seconds(costs: dict[ChainKey, Cost], timings: list[Timing], ranks: int) -> float:
    """Until a team runs dry the chains keep their teams. Then the rest is dealt out anew."""
    elapsed, regroupings = 0.0, 0
    while costs:
        teams = schedule(costs, ranks)
        queues = [
            [(key, _seconds(costs[key], timings[key[0]], team.ranks)) for key in team.chains]
            for team in teams
        ]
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
