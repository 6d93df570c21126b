"""What a chain on 4x4x4x4 gains by measuring only what is asked for, and by today's sweep.

The yardstick has the settings of release 0.3.0: all observables, its sweep and its draws. It runs
on today's kernels, so the gain over that release itself is larger.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

from hpcsubset.engines.choice import make_engine
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.runs.checks import resolved
from hpcsubset.runs.pilot import choose_subset
from hpcsubset.runs.timing import joined, take_turn
from hpcsubset.sampling.chain import Chain, sample
from hpcsubset.sampling.ensembles import PHASE_QUENCHED
from hpcsubset.sampling.options import USUAL, ChainOptions
from hpcsubset.storage.runs.description import Request

_WARMUP = 40
_YARDSTICK = ChainOptions(
    PHASE_QUENCHED.name, warmup=_WARMUP, hits=6, route="folded", ordered_draws=False
)


class Case(NamedTuple):
    goal: str  # an observable, or "step" for the time of one
    beta: float
    mu: float
    subset: str
    yardstick: str  # its subset


CASES = (
    Case("sign", 4.6, 0.4, "auto", "reflected:262144"),
    Case("plaquette", 5.0, 0.0, "auto", "none"),
    Case("step", 4.9, 0.4, "reflected:4096", "reflected:4096"),
)


@dataclass(frozen=True)
class TunedStep:
    goal: str
    beta: float
    mu: float
    lattice: str
    subset: str
    updates: int
    step_seconds: float
    effort: float  # error^2 x seconds of the goal, or the seconds of a step
    gain: float  # that of the yardstick over this


def tuned_step(case: Case, isa: str, seconds: float, lattice: str) -> TunedStep:
    """The two chains take turns, and each gets half of the time."""
    model = Model(Lattice.parse(lattice), case.mu, 0.05, case.beta, subset=case.subset)
    names = USUAL if case.goal == "step" else (case.goal,)
    request = Request(
        model, options=ChainOptions(PHASE_QUENCHED.name, warmup=_WARMUP, observables=names)
    )
    points = [
        choose_subset(request, isa) if model.subset.is_automatic else resolved(request),
        resolved(Request(model.with_subset(case.yardstick), options=_YARDSTICK)),
    ]
    chains = [Chain(make_engine(p.model, p.engine, isa), p.options, (0,)) for p in points]
    for chain in chains:
        sample(chain, 1)
    deadline = time.process_time() + seconds
    turns = [[take_turn(*pair)] for pair in zip(points, chains, strict=True)]
    while time.process_time() < deadline:
        behind = min((0, 1), key=lambda k: sum(each.seconds for each in turns[k]))
        turns[behind].append(take_turn(points[behind], chains[behind]))
    runs = list(map(joined, turns))
    own, other = (
        run.seconds
        * (1 / run.steps if case.goal == "step" else (run.estimate(case.goal).error or 0) ** 2)
        for run in runs
    )
    choice = points[0].model.subset.name, points[0].options.updates
    return TunedStep(*case[:3], lattice, *choice, runs[0].seconds / runs[0].steps, own, other / own)
