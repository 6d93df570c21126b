"""The default proposal: enough single-link updates on |w| to forget the old links."""

import math

import numpy as np

from hpcsubset.engines.dense import DenseDirac
from hpcsubset.kernels.link_updates import LinkUpdater
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling.proposal import adapted_step

HITS = 6
MIN_SWEEPS = 2.0
MAX_SWEEPS = 8.0
MIN_TRAVEL = 0.05


def link_updater(model: Model, isa: str) -> LinkUpdater:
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
    )


class PhaseQuenchedProposal:
    """`updates` visits to links, or for 0 as many as the warm-up finds to be needed."""

    preserves = "phase-quenched"

    def __init__(self, model: Model, updates: int, isa: str) -> None:
        self._updater = link_updater(model, isa)
        self._updates = updates
        self._reach = _sweeps(model) * model.lattice.volume * model.lattice.dimensions
        self.tuning = np.ones(2)

    def move(self, links: Links, rng: np.random.Generator) -> float:
        step, travel = self.tuning.tolist()
        visits = self._updates or math.ceil(self._reach / max(travel, MIN_TRAVEL))
        return self._updater.update(links.reshape(-1, 3, 3), rng, visits, HITS, step)

    def tune(self, acceptance: float) -> None:
        step, travel = self.tuning.tolist()
        self.tuning[:] = adapted_step(step, acceptance), 0.8 * travel + 0.2 * self._updater.travel


def _sweeps(model: Model) -> float:
    return MIN_SWEEPS
