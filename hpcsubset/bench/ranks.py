"""Strong scaling and memory, on the ranks at hand. Every function is collective."""

import math
import resource
import statistics
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcsubset.engines.base import Summation
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.parallel.summation import lead
from hpcsubset.parallel.world import Communicator
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import hot_links
from hpcsubset.runs.cost import LATENCY
from hpcsubset.runs.driver import run_job
from hpcsubset.runs.settings import RunSettings
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Request

_LEAST_SECONDS = 0.25  # of one timing of weights


@dataclass(frozen=True)
class Speedup:
    work: str  # "weight": one sum, shared. "chains": a run of one chain for each rank
    lattice: str
    ranks: int
    seconds: float  # on the clock
    speedup: float  # of the work done per second, over one rank


@dataclass(frozen=True)
class Memory:
    lattice: str
    engine: str
    megabytes: float  # the most that any rank has held since it started
    seconds: float  # for the whole weight, on all ranks


@dataclass(frozen=True)
class ModelledScaling:
    lattice: str
    observables: bool
    ranks: int
    seconds: float  # for a step, or for a weight alone where there are no observables
    efficiency: float


def measure_latency(ranks: Communicator) -> float:
    """The seconds for a message to cross one level of a collective's tree."""
    barrier = statistics.median(timeit.repeat(ranks.barrier, number=20, repeat=15)) / 20
    return max(LATENCY, ranks.broadcast(barrier) / max(1, math.ceil(math.log2(ranks.size))))


def rank_counts(size: int) -> list[int]:
    """The powers of two below `size`, and `size`."""
    return sorted({size, *(2**k for k in range(size.bit_length()))})


def scale_weight(ranks: Communicator, model: Model, isa: str, passes: int) -> list[Speedup]:
    """One weight on more and more ranks."""

    def weigh(summation: Summation) -> float:
        engine = make_engine(model, isa=isa)
        times: list[float] = []
        links = hot_links(model.lattice, np.random.default_rng(0))
        while sum(times) < _LEAST_SECONDS:
            started = time.perf_counter()
            summation(engine, links, model.subset, Extras.NONE)
            times.append(time.perf_counter() - started)
        return min(times)

    seconds = _on_each_count(ranks, lambda group: lead(group, weigh), passes)
    return [
        Speedup("weight", str(model.lattice), count, each, seconds[1] / each)
        for count, each in seconds.items()
    ]


def scale_chains(
    ranks: Communicator, model: Model, isa: str, steps: int, passes: int
) -> list[Speedup]:
    """Real runs of as many chains as ranks, into a scratch folder that all ranks can see."""

    def run(group: Communicator) -> float:
        with ExitStack() as stack:
            scratch = tempfile.TemporaryDirectory
            folder = group.on_root(lambda: stack.enter_context(scratch(".bench", dir=Path.cwd())))
            point = Request(model, steps, group.size, options=ChainOptions(warmup=0))
            settings = RunSettings(Path(folder, "run.h5"), (point,), seed=0, isa=isa)
            outcome = run_job(settings, communicator=group)
        if not outcome.finished:  # the run took a signal that was meant for the whole benchmark
            raise KeyboardInterrupt
        return outcome.seconds

    seconds = _on_each_count(ranks, run, passes)
    return [
        Speedup("chains", str(model.lattice), count, each, count * seconds[1] / each)
        for count, each in seconds.items()
    ]


def peak_memory(ranks: Communicator, model: Model, isa: str) -> Memory:
    """After one weight. The peak never falls, so take the small cases first."""

    def weigh(summation: Summation) -> tuple[str, float]:
        engine = make_engine(model, isa=isa)
        links = hot_links(model.lattice, np.random.default_rng(0))
        started = time.perf_counter()
        summation(engine, links, model.subset, Extras.NONE)
        return engine.name, time.perf_counter() - started

    name, seconds = lead(ranks, weigh)
    unit = 1 if sys.platform == "darwin" else 1024
    held = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Memory(str(model.lattice), name, max(ranks.allgather(held)) / 1e6, seconds)


def _on_each_count(
    ranks: Communicator, timed: Callable[[Communicator], float], passes: int
) -> dict[int, float]:
    """The counts take turns while the other ranks sleep, and each gets its best time."""
    times: dict[int, list[float]] = {count: [] for count in rank_counts(ranks.size)}
    for _ in range(passes):
        for count, found in times.items():
            with ranks.split(ranks.rank >= count) as group:
                found.append(ranks.broadcast(timed(group) if ranks.rank < count else 0.0))
    return {count: min(found) for count, found in times.items()}
