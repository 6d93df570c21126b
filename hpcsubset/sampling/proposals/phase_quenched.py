"""The default proposal: enough single-link updates on |w| to forget the old links."""

import math

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.engines.dense import DenseDirac
from hpcsubset.kernels.link_updates import LinkUpdater
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling.proposals.base import Poll, Proposal, adapted_step, keep_going

# A sweep here is as many visits as it takes to move each link a mean distance of 1, which is that
# between two unrelated links. docs/sampling.md has the autocorrelations behind these numbers.
MIN_SWEEPS = 1.5
MAX_SWEEPS = 4.0
_MEMBERS_TO_AFFORD_A_VISIT = 500
_MIN_TRAVEL = 0.05
_MOST_HITS = 32


def link_updater(model: Model, isa: str, poll: Poll = keep_going) -> LinkUpdater:
    lattice, dense = model.lattice, DenseDirac(model)
    return LinkUpdater(
        lattice.forward,
        lattice.backward,
        np.ascontiguousarray(dense.ahead.real),
        np.ascontiguousarray(dense.behind.real),
        np.ascontiguousarray(lattice.coordinates, np.int32),
        dense.half,
        dense.place,
        model.mass,
        model.beta,
        model.flavours,
        isa,
        poll,
    )


class PhaseQuenchedProposal(Proposal):
    """`updates` visits to links, or for 0 as many as the warm-up finds to be needed."""

    preserves = "phase-quenched"

    def __init__(self, engine: Engine, updates: int, poll: Poll) -> None:
        model, lattice = engine.model, engine.model.lattice
        link_count = lattice.volume * lattice.dimensions
        affordable = model.subset.members // _MEMBERS_TO_AFFORD_A_VISIT
        self._reach = min(max(affordable, MIN_SWEEPS * link_count), MAX_SWEEPS * link_count)
        self._updates = updates
        # A hit costs the same on any lattice, and the update of the inverse after it grows as V^2.
        self._hits = min(4 + lattice.volume // 8, _MOST_HITS)
        self._updater = link_updater(model, engine.isa, poll)
        self.drift = 0.0
        self.tuning = np.array([first_step(model), 1.0])  # the step, and the distance a visit

    def move(self, links: Links, rng: np.random.Generator) -> float:
        step, travel = self.tuning.tolist()
        visits = self._updates or math.ceil(self._reach / travel)
        acceptance = self._updater.update(links, rng, visits, self._hits, step)
        self.drift = self._updater.drift
        return acceptance

    def tune(self, acceptance: float) -> None:
        step, travel = self.tuning.tolist()
        travel += 0.2 * (self._updater.travel - travel)
        self.tuning[:] = adapted_step(step, acceptance), max(travel, _MIN_TRAVEL)


def first_step(model: Model) -> float:
    """The width that the gauge action allows a link, so that an untuned chain moves too."""
    stiffness = abs(model.beta) * (model.lattice.dimensions - 1)
    return 1 / math.sqrt(1 + stiffness)
