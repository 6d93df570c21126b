"""What a chain's step costs, and what it buys.

Each function runs in one process for about `seconds` of processor time, and for longer only where
its warm-up and its least number of steps need that.
"""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcsubset.analysis.estimates import estimate
from hpcsubset.engines.base import Engine, sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.physics.model import Model
from hpcsubset.runs.checks import resolved
from hpcsubset.runs.timing import TrialRun, joined, take_turn, trial_run
from hpcsubset.sampling.chain import Chain, sample
from hpcsubset.sampling.options import USUAL, ChainOptions
from hpcsubset.storage.runs.description import Request

_STREAM = (0,)
_WARMUP = 40
_LEAST_STEPS = 20
_STEPS_PER_TURN = 10
_PLAIN_SHARES = (1 / 4, 1 / 2, 1)  # of all links, changed in one plain proposal


@dataclass(frozen=True)
class ProposalRate:
    proposal: str
    updates: int  # as the option: 0 leaves the number to the warm-up
    acceptance: float
    steps: int
    step_seconds: float
    tau_int: float  # the longest among the observables; 0.5 for independent steps

    @property
    def tau_error(self) -> float:
        """The Madras-Sokal error, for a window of about 5 tau."""
        return 4 * self.tau_int * math.sqrt(self.tau_int / self.steps)

    @property
    def samples_per_second(self) -> float:
        return 1 / (2 * self.tau_int * self.step_seconds)


@dataclass(frozen=True)
class StepTime:
    weight_seconds: float  # sigma and the mean of |w| alone
    step_seconds: float  # the proposal, the sum with all observables, the verdict and the row
    acceptance: float

    @property
    def ratio(self) -> float:
        return self.step_seconds / self.weight_seconds


@dataclass(frozen=True)
class ChainRate:
    steps_per_second: float
    plaquettes_per_second: float  # independent ones


@dataclass(frozen=True)
class InterpreterShare:
    step_seconds: float
    share: float


def compare_proposals(model: Model, seconds: float) -> tuple[ProposalRate, ...]:
    """Independent samples per second: first of the default proposal, then of the plain one.

    The plain one runs with its own tuning, and with fixed numbers of links at a tuned step. Its
    chains start where the default's warm-up ended, so they need not thermalise, and then all take
    turns. A short chain understates a long autocorrelation, so a small budget flatters plain.
    """
    deadline = time.process_time() + seconds
    engine, default = _warm_chain(model)
    link_count = model.lattice.volume * model.lattice.dimensions
    chains = {("phase-quenched", 0): default}
    for updates in [0, *sorted({math.ceil(share * link_count) for share in _PLAIN_SHARES})]:
        options = ChainOptions(proposal="plain", warmup=_WARMUP, updates=updates)
        chains["plain", updates] = Chain(engine, options, _STREAM, start=default.links)
        sample(chains["plain", updates], 1)
    point = resolved(Request(model))
    turns = {name: [take_turn(point, chain, _LEAST_STEPS)] for name, chain in chains.items()}
    while time.process_time() < deadline:
        for name, chain in chains.items():
            turns[name].append(take_turn(point, chain, _LEAST_STEPS))
    return tuple(_rate(*name, joined(turns[name])) for name in chains)


def step_time(model: Model, seconds: float) -> StepTime:
    """Steps of the default chain, in turn with bare weights of the same fields."""
    deadline = time.process_time() + seconds
    engine, chain = _warm_chain(model)
    accepted: list[float] = []
    stepping = weighing = 0.0
    while len(accepted) < _LEAST_STEPS or time.process_time() < deadline:
        started = time.process_time()
        accepted += sample(chain, 1)["accepted"].tolist()
        stepped = time.process_time()
        sum_alone(engine, chain.links, model.subset, Extras.NONE)
        weighing += time.process_time() - stepped
        stepping += stepped - started
    return StepTime(weighing / len(accepted), stepping / len(accepted), statistics.fmean(accepted))


def chain_rate(model: Model, isa: str, seconds: float) -> ChainRate:
    """Of the default chain, with all observables."""
    run = trial_run(resolved(Request(model)), 0, isa, seconds, lambda run: False)
    tau = estimate([run.history["plaquette"] / run.history["sign"]]).tau_int or run.steps / 2
    return ChainRate(run.steps / run.seconds, run.steps / run.seconds / (2 * tau))


def interpreter_share(model: Model, seconds: float) -> InterpreterShare:
    """The share of a step of the default chain that is spent outside the compiled kernels.

    Two chains of one seed take turns at the same steps. The first gives a step's whole time. In the
    second, a stopwatch runs around each call into the kernel objects of the engine and the
    proposal. The difference, numpy's time included, is the interpreter's. Medians keep out the
    steps that the operating system interrupted.
    """
    deadline = time.process_time() + seconds
    (_, chain), (engine, watched) = _warm_chain(model), _warm_chain(model)
    laps: list[float] = []
    for owner in (engine, watched.proposal):
        for name, value in vars(owner).items():
            if type(value).__module__.startswith("hpcsubset.kernels."):
                setattr(owner, name, _Stopwatch(value, laps))
    totals: list[float] = []
    in_kernels: list[float] = []
    while len(totals) < _LEAST_STEPS or time.process_time() < deadline:
        totals += [_time_step(chain) for _ in range(_STEPS_PER_TURN)]
        for _ in range(_STEPS_PER_TURN):
            laps.clear()
            watched.step()
            in_kernels.append(sum(laps))
    share = 1 - np.median(np.divide(in_kernels, totals))
    return InterpreterShare(statistics.median(totals), float(share))


def _time_step(chain: Chain) -> float:
    started = time.perf_counter()
    chain.step()
    return time.perf_counter() - started


def _warm_chain(model: Model) -> tuple[Engine, Chain]:
    engine = make_engine(model, needs_abs_mean=True)
    chain = Chain(engine, ChainOptions(warmup=_WARMUP), _STREAM)
    sample(chain, 1)
    return engine, chain


def _rate(proposal: str, updates: int, run: TrialRun) -> ProposalRate:
    """A chain that never moved is one sample."""
    found = map(run.estimate, USUAL)
    tau = max(
        (each.tau_int for each in found if each.tau_int and each.varies), default=run.steps / 2
    )
    acceptance = float(run.history["accepted"].mean())
    return ProposalRate(proposal, updates, acceptance, run.steps, run.seconds / run.steps, tau)


class _Stopwatch:
    """Stands in for a kernel object, and appends the duration of each of its calls to `laps`."""

    def __init__(self, kernel: object, laps: list[float]) -> None:
        for name in dir(kernel):
            if not name.startswith("_"):
                value = getattr(kernel, name)
                setattr(self, name, _timed(value, laps) if callable(value) else value)


def _timed(call: Callable[..., object], laps: list[float]) -> Callable[..., object]:
    def timed(*arguments: object) -> object:
        started = time.perf_counter()
        result = call(*arguments)
        laps.append(time.perf_counter() - started)
        return result

    return timed
