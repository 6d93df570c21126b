"""The default proposal: enough link updates on |w| to forget the old links."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpcsubset.engines import dense, instruction_sets
from hpcsubset.engines.base import Engine
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling.ensembles import PHASE_QUENCHED
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.base import Poll, Proposal, adapted_step, keep_going
from hpcsubset.sampling.proposals.sectors import conjugated

if TYPE_CHECKING:
    from hpcsubset.kernels.dense_baseline import LinkUpdater

# A proposal moves each link a total distance between these, where 1 is that between two unrelated
# links. docs/internals/sampling.md defines the distance.
_LEAST_DISTANCE, _MOST_DISTANCE = 1.0, 3.0
_LEAST_TRAVEL = 0.05  # in one visit, which bounds the time of a step at very weak coupling
FEWEST_VISITS = 32  # of a short move: the phase forgets itself after about 16


def link_updater(
    model: Model, isa: str, poll: Poll = keep_going, route: str = "auto"
) -> "LinkUpdater":
    updater: LinkUpdater = instruction_sets.kernel("dense", isa).LinkUpdater(
        dense.operator(model, isa, _allowed_loss(model), route), model.beta, model.flavours, poll
    )
    return updater


def _allowed_loss(model: Model) -> float:
    """Past this, the inverse of half the order must be refreshed so often that D is faster."""
    return max(dense.ALLOWED_LOSS, 3e5 / model.lattice.volume)


def usual_hits(model: Model) -> int:
    """A hit costs the same on any lattice, and the update of the inverse after it grows with V."""
    return 4 if model.lattice.volume < 128 else min(3 + model.lattice.volume // 512, 16)


def usual_visits(model: Model) -> int:
    """About those of a step whose number of updates is left to the proposal."""
    lattice = model.lattice
    sweeps = min(round(0.85 + 0.09 * abs(model.beta) * (lattice.dimensions - 1)), 20)
    return sweeps * lattice.volume * lattice.dimensions


def _sweep_seconds(model: Model, visits: int) -> float:
    """Of a whole or partial sweep: a fit to one AVX2 core, from 4x4 to 8x4x4x4."""
    volume, dimensions = model.lattice.volume, model.lattice.dimensions
    band = dense.band(replace(model, mass=1.0))
    sites = math.ceil(visits / (2 * dimensions))
    if model.mass:  # the inverse is needed on the sites' neighbours too
        columns = volume * (1 - (1 - 2 * sites / volume) ** (2 * dimensions))
        load, factorise, solve, follow, hit = 2.2e-7, 1.7e-10, 4.8e-10, 3.2e-9, 9e-7
    else:
        columns = 2 * sites
        load, factorise, solve, follow, hit = 1.3e-7, 2.2e-10, 7e-10, 1.5e-9, 4.2e-7
    return (
        volume * (load * dimensions + 6.5e-9 * volume + factorise * band**2)
        + columns * band * (solve * volume + follow * sites)
        + visits * usual_hits(model) * (hit + (3e-7 if model.beta else 0))
    )


class PhaseQuenchedProposal(Proposal):
    """`updates` visits to links, or for 0 as many sweeps as the warm-up finds to be needed."""

    preserves = PHASE_QUENCHED
    has_means = True

    def __init__(self, engine: Engine, options: ChainOptions, poll: Poll) -> None:
        model, volume = engine.model, engine.model.lattice.volume
        self._link_count = volume * model.lattice.dimensions
        self._model, self._updates = model, options.updates
        # A visit takes as long as 30 + V/2 members. Extra sweeps may add a tenth to the sum.
        affordable = model.subset.members // (10 * self._link_count * (30 + volume // 2))
        self._distance = min(_LEAST_DISTANCE + affordable, _MOST_DISTANCE)
        self._hits = options.hits or usual_hits(model)
        self._updater = link_updater(model, engine.isa, poll, options.route)
        self._is_measured = options.sampled == self.preserves
        self.drift = 0.0
        self.tuning = np.ones(2)  # the step, and the distance that a visit moves a link

    @staticmethod
    def bytes_needed(model: Model) -> int:
        return 2 * dense.matrix_bytes(model, _allowed_loss(model))

    @staticmethod
    def seconds(model: Model, updates: int) -> float:
        links = model.lattice.volume * model.lattice.dimensions
        whole, rest = divmod(updates or usual_visits(model), links)
        seconds = whole * _sweep_seconds(model, links) + (
            _sweep_seconds(model, rest) if rest else 0
        )
        return seconds + (2 * _sweep_seconds(model, 0) if model.mu.imag else 0)

    def move(self, links: Links, rng: np.random.Generator) -> float:
        return self._move(links, rng, self._updates or self._whole_sweeps())

    def thermalise(self, links: Links, rng: np.random.Generator) -> None:
        """A short move is enough for the phase, but would take very long to forget the start."""
        self.tune(self._move(links, rng, max(self._updates, self._whole_sweeps())))

    def tune(self, acceptance: float) -> None:
        step, travel = self.tuning.tolist()
        travel += 0.2 * (self._updater.travel - travel)
        self.tuning[:] = adapted_step(step, acceptance), max(travel, _LEAST_TRAVEL)

    def _whole_sweeps(self) -> int:
        """The visits that take each link far enough."""
        return self._link_count * round(self._distance / self.tuning.item(1))

    def _move(self, links: Links, rng: np.random.Generator, visits: int) -> float:
        acceptance = self._updater.update(links, rng, visits, self._hits, self.tuning.item(0))
        self.drift = self._updater.drift
        if self._is_measured:
            self.means = self._updater.means(links)
        if self._model.mu.imag:
            self._change_sector(links, rng)
        return acceptance

    def _change_sector(self, links: Links, rng: np.random.Generator) -> None:
        """This fixed order is not reversible, and need not be: at imaginary mu every R is 1."""
        other, log_abs_det = conjugated(links, rng), self._updater.log_abs_det
        gain = self._model.flavours * (log_abs_det(other) - log_abs_det(links))
        if -rng.standard_exponential() < gain:
            links[...] = other
