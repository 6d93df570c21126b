"""The time that each engine takes for a member, on one core.

Other work on a machine only ever adds time. So the cases take turns at short timings, and each gets
the best of its passes on a field, and then the mean over a few Haar fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import thread_time

import numpy as np

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.base import Engine
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, hot_links

LAPACK = "lapack"
_FIELDS = 3
_SECONDS_PER_TIMING = 0.005
_MATRICES_PER_BATCH = 32
_PEAK_ROUNDS = 200_000

_Timer = Callable[[Links], tuple[float, float]]
"""From a field: the seconds for its whole subset, and the share of that which was timed."""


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


def time_members(models: Sequence[Model], passes: int) -> list[MemberTime]:
    """Every engine and build on each of these models."""
    timers: dict[tuple[Model, str, str | None], _Timer] = {}
    for model in models:
        if not model.beta:  # a bare determinant has no gauge action
            timers[model, LAPACK, None] = _lapack_timer(model)
        builds = [("tree", isa) for isa in instruction_sets.available()]
        for name, isa in [("lu", None), ("rank6", None), *builds]:
            timers[model, name, isa] = _engine_timer(make_engine(model, name, isa))
    found = _best_of([(key[0], timer) for key, timer in timers.items()], passes)
    return [
        MemberTime(
            *(str(model.lattice), model.mass, model.beta, name, isa),
            ns_per_member=1e9 * seconds / model.subset.members,
            timed_share=share,
        )
        for (model, name, isa), (seconds, share) in zip(timers, found, strict=True)
    ]


def measure_peak(model: Model, massive: Model, isa: str, passes: int) -> Peak:
    """The tree on a massless and a massive model, in turn with a loop of bare multiply-adds."""

    def multiply_add(_: Links) -> tuple[float, float]:
        started = thread_time()
        count = instruction_sets.kernel("tree", isa).multiply_adds(_PEAK_ROUNDS)
        return (thread_time() - started) / count, 1.0

    trees = [(each, _engine_timer(make_engine(each, "tree", isa))) for each in (model, massive)]
    (one, _), *found = _best_of([(model, multiply_add), *trees], passes)
    shares = [
        one * products_per_member(bool(each.mass)) * each.subset.members / seconds
        for (each, _), (seconds, _) in zip(trees, found, strict=True)
    ]
    return Peak(isa, 1 / one, *shares)


def products_per_member(massive: bool) -> float:
    """The real products per member of a deep tree. docs/internals/tree.md counts them."""

    def node(k: int) -> float:  # the complex ones, for the nine options of a site with k below it
        if massive:
            return 630 + 1269 * k + 2187 * k**2 if k else 81
        return 240 + 504 * k + 864 * k**2 if k else 86

    return 4 * sum(node(k) / 9.0 ** (k + 1) for k in range(9))


def _best_of(cases: Sequence[tuple[Model, _Timer]], passes: int) -> list[list[float]]:
    """For each case, the seconds for a subset and the share that was timed."""
    turns = [
        (timer, hot_links(model.lattice, np.random.default_rng(seed)))
        for seed in range(_FIELDS)
        for model, timer in cases
    ]
    found = [[timer(links) for timer, links in turns] for _ in range(passes)]
    return list(np.reshape(found, (passes, _FIELDS, -1, 2)).min(axis=0).mean(axis=0).tolist())


def _engine_timer(engine: Engine) -> _Timer:
    subset = engine.model.subset
    count = 0  # the items to time, which the first call finds

    def timer(links: Links) -> tuple[float, float]:
        nonlocal count
        started = thread_time()
        engine.load(links, subset, Extras.NONE)
        loaded = thread_time()
        engine.sum_items(0, count)
        if not count:
            while not count or (count < engine.items(subset) and _has_time(loaded)):
                engine.sum_items(count, count + 1)
                count += 1
        share = count / engine.items(subset)
        return loaded - started + (thread_time() - loaded) / share, share

    return timer


def _lapack_timer(model: Model) -> _Timer:
    def timer(links: Links) -> tuple[float, float]:
        batch = np.stack([dirac_matrix(model, links)] * _MATRICES_PER_BATCH)
        started, done = thread_time(), 0
        while not done or (done < model.subset.members and _has_time(started)):
            done += len(np.linalg.det(batch))
        return (thread_time() - started) * model.subset.members / done, min(
            1, done / model.subset.members
        )

    return timer


def _has_time(started: float) -> bool:
    return thread_time() - started < _SECONDS_PER_TIMING
