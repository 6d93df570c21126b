"""Time a chain's step on one core within a second or two, however long its sums would take."""

from dataclasses import replace
from time import thread_time
from typing import NamedTuple

from hpcsubset.engines.base import Engine, sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Sums, accumulate, empty_total
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.runs.schedule import Cost
from hpcsubset.sampling.chain import Chain
from hpcsubset.storage.runs.description import Point

_WHOLE_SUM_SECONDS = 0.1  # a longer sum is extrapolated from a few of its items
_SAMPLE_SECONDS = 0.02
_WARMUP_SECONDS = 0.5
_WARMUP_STEPS = 30
_STEPPING_SECONDS = 0.3


class Timing(NamedTuple):
    step: Cost
    warmup_step: Cost
    items: int  # of a sum
    sums: float  # in a step


def time_point(point: Point, isa: str) -> Timing:
    """`point` has its engine and proposal settled."""
    engine, clock = make_engine(point.model, point.engine, isa), _SumClock()
    options = replace(point.options, warmup=min(point.options.warmup, _WARMUP_STEPS))
    chain = Chain(engine, options, (0,), clock.sum)
    clock.sum(engine, chain.links, False)  # the first call pays for cold caches and imports
    began = thread_time()
    while chain.warmup_left and thread_time() - began < _WARMUP_SECONDS:
        chain.step()
    if chain.warmup_left or clock.has_extrapolated:
        # Only the first measured step is sure to measure, whatever partial sums make of it.
        tuning = chain.proposal.tuning
        chain = Chain(engine, replace(options, warmup=0), (0,), clock.sum, chain.links)
        chain.proposal.tuning[...] = tuning
    clock.reset()
    began, steps = thread_time(), 0
    while not steps or (thread_time() - began < _STEPPING_SECONDS and not clock.has_extrapolated):
        chain.step()
        steps += 1
    serial = (thread_time() - began - clock.spent) / steps
    judged = chain.proposal.preserves != options.ensemble
    sums = clock.seconds[1:] if judged and len(clock.seconds) > steps else clock.seconds
    step = Cost(serial, sum(sums) / steps)  # without the sum of the start, which is made once
    clock.sum(engine, chain.links, False)
    summed_share = 1.0 if chain.proposal.preserves == "haar" else 0.5 * judged  # as in the chain
    return Timing(
        step, Cost(serial, summed_share * clock.seconds[-1]), engine.items, len(sums) / steps
    )


class _SumClock:
    """A summation that notes what each whole sum would take, and cuts the long ones short."""

    def __init__(self) -> None:
        self._whole: set[tuple[Model, bool]] = set()
        self._extrapolated: dict[tuple[Model, bool], tuple[Sums, float]] = {}
        self.reset()

    @property
    def has_extrapolated(self) -> bool:
        return bool(self._extrapolated)

    def reset(self) -> None:
        self.spent = 0.0
        self.seconds: list[float] = []

    def sum(self, engine: Engine, links: Links, observables: bool) -> Sums:
        began, kind = thread_time(), (engine.model, observables)
        if kind not in self._whole and kind not in self._extrapolated:
            sample = _sample(engine, links, observables)
            if sample[1] > _WHOLE_SUM_SECONDS:
                self._extrapolated[kind] = sample
            else:
                self._whole.add(kind)
        if kind in self._extrapolated:
            sums, seconds = self._extrapolated[kind]
        else:
            started = thread_time()
            sums = sum_alone(engine, links, observables)
            seconds = thread_time() - started
        self.seconds.append(seconds)
        self.spent += thread_time() - began
        return sums


def _sample(engine: Engine, links: Links, observables: bool) -> tuple[Sums, float]:
    """The sums of the first few items, and the time for all at the pace of the last of these."""
    began, total, first = thread_time(), empty_total(), 0
    engine.load(links, observables)
    while True:
        stop, started = min(2 * first + 1, engine.items), thread_time()
        accumulate(total, engine.sum_items(first, stop))
        now = thread_time()
        if stop == engine.items or (first and now - started > _SAMPLE_SECONDS):
            rest = (engine.items - stop) * (now - started) / (stop - first)
            return Sums.from_row(total), now - began + rest
        first = stop
