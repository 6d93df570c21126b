"""The time that each engine takes for a member, on one core."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import thread_time

import numpy as np

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.base import Engine
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.tree import kernel
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, hot_links

LAPACK = "lapack"
PASSES = 7
_MATRICES_A_BATCH = 32
_PEAK_ROUNDS = 500_000

_Timer = Callable[[Links, float], tuple[float, float]]
"""From a field and a budget: the seconds for its whole subset, and the share that was timed."""


@dataclass(frozen=True)
class MemberTime:
    lattice: str
    mass: float
    beta: float
    engine: str
    isa: str | None  # None where the engine has one build
    ns_per_member: float
    timed_share: float  # of the subset; the rest is taken to go at the same pace


@dataclass(frozen=True)
class Peak:
    isa: str
    multiply_adds_per_second: float  # real ones, with nothing else to do
    massless_share: float  # of that rate, in the tree's products
    massive_share: float


def time_members(models: Sequence[Model], seconds: float) -> list[MemberTime]:
    """Every engine on these models of one lattice, for about `seconds` each.

    They take turns on the same Haar fields, and each gets the median of its passes.
    """
    timers: dict[tuple[Model, str, str | None], _Timer] = {}
    for model in models:
        if not model.beta:  # a bare determinant has no gauge action
            timers[model, LAPACK, None] = _lapack_timer(model)
        builds = [("tree", isa) for isa in instruction_sets.available()]
        for name, isa in [("lu", None), ("rank6", None), *builds]:
            timers[model, name, isa] = _engine_timer(make_engine(model, name, isa))
    rng = np.random.default_rng(0)
    fields = [hot_links(models[0].lattice, rng) for _ in range(PASSES)]
    passes = [[timer(links, seconds / PASSES) for timer in timers.values()] for links in fields]
    return [
        MemberTime(
            *(str(model.lattice), model.mass, model.beta, name, isa),
            ns_per_member=1e9 * whole / model.members,
            timed_share=share,
        )
        for (model, name, isa), (whole, share) in zip(
            timers, np.median(passes, axis=0).tolist(), strict=True
        )
    ]


def measure_peak(model: Model, massive: Model, isa: str, seconds: float) -> Peak:
    """The tree on a massless and a massive model, in turn with a loop of bare multiply-adds."""
    timers = [_engine_timer(make_engine(each, "tree", isa)) for each in (model, massive)]
    rng = np.random.default_rng(0)
    peaks, rates = [], []
    for _ in range(PASSES):
        started = thread_time()
        peaks.append(kernel(isa).multiply_adds(_PEAK_ROUNDS) / (thread_time() - started))
        links = hot_links(model.lattice, rng)
        rates.append([model.members / timer(links, seconds / PASSES)[0] for timer in timers])
    peak = statistics.median(peaks)
    massless_rate, massive_rate = np.median(rates, axis=0).tolist()
    return Peak(
        isa,
        peak,
        massless_rate * products_a_member(massive=False) / peak,
        massive_rate * products_a_member(massive=True) / peak,
    )


def products_a_member(massive: bool) -> float:
    """The real products that a deep tree forms for one member: docs/tree.md counts them."""

    def node(k: int) -> float:  # the complex ones, for the nine options of a site with k below it
        if massive:
            return 926 + 1566 * k + 2187 * k**2 if k else 326
        return 552 + 504 * k + 864 * k**2 if k else 86

    return 4 * sum(node(k) / 9.0 ** (k + 1) for k in range(9))


def _engine_timer(engine: Engine) -> _Timer:
    def timer(links: Links, budget: float) -> tuple[float, float]:
        started = thread_time()
        engine.load(links, False)
        loaded, done = thread_time(), 0
        while not done or (done < engine.items and thread_time() - started < budget):
            stop = min(2 * done + 1, engine.items)
            engine.sum_items(done, stop)
            done = stop
        share = done / engine.items
        return loaded - started + (thread_time() - loaded) / share, share

    return timer


def _lapack_timer(model: Model) -> _Timer:
    def timer(links: Links, budget: float) -> tuple[float, float]:
        batch = np.stack([dirac_matrix(model, links)] * _MATRICES_A_BATCH)
        started, done = thread_time(), 0
        while not done or (done < model.members and thread_time() - started < budget):
            done += len(np.linalg.det(batch))
        return (thread_time() - started) * model.members / done, min(1, done / model.members)

    return timer
