"""What a run would cost, from a short measurement on this machine. Writes nothing."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from hpcsubset.inputs.options import TargetError
from hpcsubset.parallel.stop import Stop
from hpcsubset.parallel.summation import common_instruction_set
from hpcsubset.parallel.world import Communicator, world
from hpcsubset.runs import choices, plan
from hpcsubset.runs.cost import MOST_RANKS, Cost
from hpcsubset.runs.rank_use import Chains, waste_notice
from hpcsubset.runs.running_chain import warmup_left
from hpcsubset.runs.schedule import wall_seconds
from hpcsubset.runs.settings import RunSettings
from hpcsubset.runs.timing import TrialRun, timed_steps, trial_run
from hpcsubset.storage.runs.description import Description, Point
from hpcsubset.storage.runs.layout import STATE, Tables
from hpcsubset.storage.runs.recovery import RunIndex, recover

SHORTEST_JOB = 10.0  # seconds: no more ranks are suggested for a job that takes less
_TRIAL_SECONDS, _ALL_TRIALS_SECONDS = 20.0, 60.0
_FEWEST_STEPS = 100  # from which an error can be told


class StepsNeeded(NamedTuple):
    """How far a point has to go."""

    steps: int  # measured ones per chain; with target errors, as expected
    is_lower_bound: bool = False
    percent_seconds: float | None = None  # of one core, to an error of 1% on the density
    remark: str = ""  # why that is unknown


@dataclass(frozen=True)
class PointForecast:
    point: Point
    steps: int  # that are left, over all chains and with the warm-up
    step_seconds: float  # of a measured step on one core
    core_seconds: float
    needed: StepsNeeded


@dataclass(frozen=True)
class Forecast:
    points: tuple[PointForecast, ...]
    core_seconds: float
    ranks: int  # sensible for the job
    seconds: float  # on that many
    launched_ranks: int
    launched_seconds: float
    waste: str = ""  # a notice, if most of the launched ranks would wait


def dry_run(
    settings: RunSettings, *, ignore_output: bool = False, communicator: Communicator | None = None
) -> Forecast:
    """Collective. Refuses what the run would refuse, and counts only what a resume has left."""
    ranks = communicator or world()
    isa = common_instruction_set(ranks, settings.isa)
    states: Tables = {}

    def read() -> tuple[RunIndex | None, Description]:
        if ignore_output or not plan.is_resumed(settings):
            return None, plan.new_run(settings, plan.say_nothing)
        index, tables = recover(settings.output, lambda key: key.table == STATE)
        states.update(tables)
        return index, plan.resumed_run(index.description, settings, plan.say_nothing)

    def forecast() -> Forecast:
        planned = choices.with_auto_chains(run, stored, settings, ranks.size)
        return _forecast(planned, stored, states, isa, ranks.size)

    stored, run = ranks.on_root(read)
    for chosen in choices.pilots(run, None, ranks, isa, Stop()):
        run = choices.with_choices(run, chosen)
    if run.waiting:
        raise KeyboardInterrupt
    return ranks.on_root(forecast)


def _steps_needed(point: Point, step: Cost, seed: int, isa: str, seconds: float) -> StepsNeeded:
    """From a trial run of so many seconds, if `auto` or a target asks for one."""
    if not (point.targets or (point.subset_reason and "density" in point.options.observables)):
        return StepsNeeded(point.steps)

    def per_chain(steps: float) -> int:
        return min(point.steps, math.ceil(steps / point.chains)) if point.targets else point.steps

    has_targets = bool(point.targets)
    if _FEWEST_STEPS * step.seconds() > 2 * seconds:
        remark = "the steps are too long to tell"
        return StepsNeeded(per_chain(_FEWEST_STEPS), has_targets, None, remark)
    run = trial_run(point, seed, isa, seconds, lambda run: run.steps > 300 and run.has_sign(10))
    if not run.has_sign(3):
        return StepsNeeded(per_chain(run.steps), has_targets, None, "the sign is too small to tell")
    needs = [_steps_to(run, point, name) for name in {each.observable for each in point.targets}]
    goal = per_chain(max([_FEWEST_STEPS, *filter(None, needs)]))
    if (steps := run.steps_to(TargetError("density", 0.01, relative=True))) is None:
        why = f"the density {'may be zero' if 'density' in run.history else 'is not measured'}"
        return StepsNeeded(goal, None in needs, None, why)
    return StepsNeeded(goal, None in needs, max(steps, _FEWEST_STEPS) * step.seconds())


def _steps_to(run: TrialRun, point: Point, observable: str) -> float | None:
    """To the nearer of its targets, or None if the trial cannot tell."""
    if observable not in run.history:
        return None
    needs = (run.steps_to(each) for each in point.targets if each.observable == observable)
    return min((each for each in needs if each is not None), default=None)


def _forecast(
    run: Description, stored: RunIndex | None, states: Tables, isa: str, launched: int
) -> Forecast:
    alike = {_cost_class(point): point for point in run.settled}
    timings = {kind: timed_steps(point, isa) for kind, point in alike.items()}
    trial = min(_TRIAL_SECONDS, max(_ALL_TRIALS_SECONDS / len(run.points), 1))
    forecasts, costs = [], Counter[Cost]()
    for number, point in enumerate(run.settled):
        warmup_step, step = timings[_cost_class(point)]
        needed, steps, seconds = _steps_needed(point, step, run.seed, isa, trial), 0, 0.0
        for key in ((number, chain) for chain in range(point.chains)):
            if (sampling := needed.steps - (stored.steps_done(key) if stored else 0)) > 0:
                warmup = warmup_left(point, key, states)
                cost = step.times(sampling).plus(warmup_step.times(warmup))
                steps, seconds = steps + warmup + sampling, seconds + cost.seconds()
                costs[cost] += 1
        forecasts.append(PointForecast(point, steps, step.seconds(), seconds, needed))
    chains = list(costs.items())
    ranks = _sensible_job(chains)
    return Forecast(
        tuple(forecasts),
        sum(each.core_seconds for each in forecasts),
        ranks,
        wall_seconds(chains, ranks),
        launched,
        wall_seconds(chains, launched),
        waste_notice(run.settled, chains, launched),
    )


def _cost_class(point: Point) -> object:
    """Points that differ only in the size of mu, mass or beta cost about the same."""
    m = point.model
    beta = m.beta if m.subset.has_draw else bool(m.beta)  # it decides how many members are drawn
    sizes = {"mu": bool(m.mu.imag), "mass": bool(m.mass), "beta": beta}
    return *(m.parameters() | sizes).values(), point.engine, point.options


def _sensible_job(chains: Chains) -> int:
    """Enough ranks to finish all chains while the longest runs on its own sensible number."""
    longest, rank_seconds, sensible = SHORTEST_JOB, 0.0, dict[object, int]()
    for cost, count in chains:
        if (kind := (cost.items, f"{cost.shared / cost.seconds():.3g}")) not in sensible:
            sensible[kind] = cost.sensible_ranks()
        ranks = sensible[kind]
        seconds = cost.seconds(ranks)
        longest, rank_seconds = max(longest, seconds), rank_seconds + count * ranks * seconds
    return max(1, min(round(rank_seconds / longest), MOST_RANKS))
