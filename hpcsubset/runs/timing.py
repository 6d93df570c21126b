"""Short measurements on one core: the time of a step, and the errors that steps buy."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from time import thread_time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.observables import observables as observables_of
from hpcsubset.engines.base import Engine, sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras, Sums, accumulate, empty_total
from hpcsubset.inputs.options import TargetError
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, hot_links
from hpcsubset.physics.subsets import Subset
from hpcsubset.runs.cost import Cost
from hpcsubset.runs.targets import allowed_error
from hpcsubset.sampling.chain import Chain, sample
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.choice import make_proposal
from hpcsubset.storage.runs.description import Point
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord

_WHOLE_SUM_SECONDS = 0.1  # a longer sum is extrapolated from a few of its items
_SAMPLE_SECONDS = 0.02
_WARMUP_SECONDS = 0.5
_WARMUP_STEPS = 30
_STEPPING_SECONDS = 0.3
_PASSES = 4
_TRIAL_BLOCK = 10  # steps


class TrialRun(NamedTuple):
    point: Point
    history: dict[str, NDArray[np.float64]]
    seconds: float

    @property
    def steps(self) -> int:
        return len(self.history["sign"])

    def estimate(self, name: str) -> Estimate:
        """Of an observable, as `analyze` gives it. It has no value if it is not measured."""
        steps = {"step": np.arange(1, self.steps + 1, dtype=np.float64)}
        record = PointRecord(
            self.point, (ChainRecord((), self.point.model.subset, steps | self.history),)
        )
        found = observables_of(record).get(name)
        return Estimate(None) if found is None else found.estimate()

    def has_sign(self, errors: float) -> bool:
        """Whether the sign is so many standard errors above zero."""
        sign = self.estimate("sign")
        return (
            sign.value is not None and sign.error is not None and sign.value > errors * sign.error
        )

    def steps_to(self, target: TargetError) -> float | None:
        """For all chains together. None if unknown, as for a relative error of what may be zero."""
        found = self.estimate(target.observable)
        if found.value is None or found.error is None:
            return None
        if target.relative and (found.is_zero or abs(found.value) <= 2 * found.error):
            return None
        return self.steps * (found.error / allowed_error(target, found.value)) ** 2


def trial_run(
    point: Point, seed: int, isa: str, seconds: float, is_enough: Callable[[TrialRun], bool]
) -> TrialRun:
    """A real chain, for about so many seconds after a short warm-up, or until it `is_enough`."""
    options = replace(point.options, warmup=min(point.options.warmup, _WARMUP_STEPS))
    chain = Chain(make_engine(point.model, point.engine, isa), options, point.stream(seed, 0))
    sample(chain, 1)
    deadline, turns = thread_time() + seconds, [take_turn(point, chain)]
    while True:
        for _ in range(len(turns)):
            if not (is_late := thread_time() > deadline):
                turns.append(take_turn(point, chain))
        if is_enough(run := joined(turns)) or is_late:
            return run


def take_turn(point: Point, chain: Chain, steps: int = _TRIAL_BLOCK) -> TrialRun:
    began = thread_time()
    return TrialRun(point, sample(chain, steps), thread_time() - began)


def joined(turns: Sequence[TrialRun]) -> TrialRun:
    history = {
        name: np.concatenate([each.history[name] for each in turns]) for name in turns[0].history
    }
    return TrialRun(turns[0].point, history, sum(each.seconds for each in turns))


def timed_steps(point: Point, isa: str) -> tuple[Cost, Cost]:
    """A step of the warm-up and a measured one, within a second or two however long they take."""
    engine, clock = make_engine(point.model, point.engine, isa), _SumClock()
    options = replace(point.options, warmup=min(point.options.warmup, _WARMUP_STEPS))
    chain = Chain(engine, options, (0,), clock.sum)
    clock.sum(
        engine, chain.links, chain.subset, Extras.NONE
    )  # this pays for cold caches and imports
    clock.reset()
    began, moves = thread_time(), 0
    while chain.warmup_left and thread_time() - began < _WARMUP_SECONDS:
        chain.step()
        moves += 1
    move = (thread_time() - began - clock.spent) / max(moves, 1)  # it may be longer than later ones
    if chain.warmup_left or clock.has_extrapolated:
        # Only the first measured step is sure to measure, whatever partial sums make of it.
        tuning = chain.proposal.tuning
        chain = Chain(engine, replace(options, warmup=0), (0,), clock.sum, chain.links)
        chain.proposal.tuning[...] = tuning
    clock.reset()
    began, steps, row = thread_time(), 0, None
    while not steps or (thread_time() - began < _STEPPING_SECONDS and not clock.has_extrapolated):
        row = chain.step()
        steps += 1
    serial = (thread_time() - began - clock.spent) / steps
    is_started = chain.rule.compares and len(clock.seconds) > steps
    sums = clock.seconds[1:] if is_started else clock.seconds  # the start is summed only once
    if is_started and steps == 1 and row and not row[0] and chain.extras:
        sums = sums[1:]  # a rejected first step measures the start, which no later one repeats
    step = Cost(serial, sum(sums) / steps, engine.items(chain.subset), len(sums) / steps)
    clock.sum(engine, chain.links, chain.subset, Extras.NONE)
    summed = 1 - chain.rule.free_warmup
    return step._replace(serial=move, shared=summed * clock.seconds[-1], sums=summed), step


def timed_items(model: Model, observables: bool, isa: str, samples: int) -> Cost:
    """A bare weight, or with `observables` a step, from one item of each of so many Haar fields.

    Each gets the best of a few passes, so the times differ as the work does, and hold little of
    the machine's noise.
    """
    engine, rng = make_engine(model, "tree", isa), np.random.default_rng(0)
    proposal, items = make_proposal(engine, ChainOptions()), engine.items(model.subset)

    def stages(links: Links, item: int) -> tuple[float, float]:
        began = thread_time()
        if observables:
            proposal.move(links.copy(), rng)
        engine.load(links, model.subset, Extras.ALL if observables else Extras.NONE)
        loaded = thread_time()
        engine.sum_items(item, item + 1)
        return loaded - began, thread_time() - loaded

    cases = [(hot_links(model.lattice, rng), int(rng.integers(items))) for _ in range(samples)]
    serial, item = np.min([[stages(*case) for case in cases] for _ in range(_PASSES)], axis=0).T
    return Cost(serial.mean(), items * item.mean(), items, spread=item.std() / item.mean())


class _SumClock:
    """A summation that notes what each whole sum would take, and cuts the long ones short."""

    def __init__(self) -> None:
        self._whole: set[object] = set()
        self._extrapolated: dict[object, tuple[Sums, float]] = {}
        self.reset()

    @property
    def has_extrapolated(self) -> bool:
        return bool(self._extrapolated)

    def reset(self) -> None:
        self.spent = 0.0
        self.seconds: list[float] = []

    def sum(self, engine: Engine, links: Links, subset: Subset, extras: Extras) -> Sums:
        began, kind = thread_time(), (engine.model, extras, subset.members.bit_length())
        if kind not in self._whole and kind not in self._extrapolated:
            part = _first_items(engine, links, subset, extras)
            if part[1] > _WHOLE_SUM_SECONDS:
                self._extrapolated[kind] = part
            else:
                self._whole.add(kind)
        if kind in self._extrapolated:
            sums, seconds = self._extrapolated[kind]
        else:
            started = thread_time()
            sums = sum_alone(engine, links, subset, extras)
            seconds = thread_time() - started
        self.seconds.append(seconds)
        self.spent += thread_time() - began
        return sums


def _first_items(
    engine: Engine, links: Links, subset: Subset, extras: Extras
) -> tuple[Sums, float]:
    """The sums of the first few items, and the time for all at the pace of the last of these."""
    began, total, first, items = thread_time(), empty_total(), 0, engine.items(subset)
    engine.load(links, subset, extras)
    while True:
        stop, started = min(2 * first + 1, items), thread_time()
        accumulate(total, engine.sum_items(first, stop))
        now = thread_time()
        if stop == items or (first and now - started > _SAMPLE_SECONDS):
            rest = (items - stop) * (now - started) / (stop - first)
            return Sums.from_row(total), now - began + rest
        first = stop
