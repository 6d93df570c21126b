"""The strip engine's own move: every link, at a cost linear in Nt. See docs/internals/strip.md."""

import math

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.engines.strip import StripEngine, tables
from hpcsubset.engines.strip.forms import QuadraticForms, cache_bytes
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, hot_links, reunitarise
from hpcsubset.sampling.ensembles import SUBSET
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.base import Poll, Proposal, adapted_step, keep_going
from hpcsubset.sampling.proposals.strip_passage import Passage
from hpcsubset.sampling.proposals.strip_updates import SliceUpdates

_UPDATES_A_LINK = 16
_SHORTEST_WITH_PASSAGES = 16  # on shorter strips the sweep itself passes often enough
_FAR_FROM_ONSET = -10.0  # ln of a passage's Metropolis ratio
_LEAST_PASSAGE_RATE = 1 / 32


class StripSweep(Proposal):
    """An attempt at a passage, then Metropolis updates on |Re sigma|, slice by slice.

    Both work in the temporal gauge, with the temporal links gathered on a slice picked at random.
    A random gauge transformation then spreads the change over all links.
    """

    engine = "strip"
    preserves = SUBSET
    drift = 0.0  # every move forms its products anew

    def __init__(self, engine: Engine, options: ChainOptions, poll: Poll = keep_going) -> None:
        assert isinstance(engine, StripEngine)
        self._model, self._poll = engine.model, poll
        nt = engine.model.lattice.nt
        # Re sigma = sigma_0 + sum over q > 0 of 2 cosh(q Nt Re mu) Re(exp(i q Nt Im mu) sigma_q)
        exponents = np.array([0, 3, 6]) * complex(engine.model.mu) * nt
        factors = np.exp(1j * exponents.imag) * [0.5, -1 if engine.model.periodic else 1, 1]
        log_factors = np.logaddexp(exponents.real, -exponents.real)
        self._forms = QuadraticForms(engine.isa, engine.bundle, log_factors, factors)
        self._passage = Passage(engine, poll)
        self._updates = math.ceil(options.updates / (2 * nt + 2)) or _UPDATES_A_LINK
        has_jump = nt >= _SHORTEST_WITH_PASSAGES and not engine.model.mu.imag
        # The step, the share of moves that attempt a passage, and ln of the last one's ratio.
        self.tuning = np.array([1.0, has_jump, math.nan])

    @staticmethod
    def bytes_needed(model: Model) -> int:
        return cache_bytes(model) * (2 if model.lattice.nt >= _SHORTEST_WITH_PASSAGES else 1)

    @staticmethod
    def seconds(model: Model, updates: int) -> float:
        return 7e-4 * model.lattice.nt * (3 if model.mass else 1) * (5 if model.beta else 1)

    def move(self, links: Links, rng: np.random.Generator) -> float:
        step, passage_rate, _ = self.tuning.tolist()
        cut = int(rng.integers(len(links)))
        fixed = np.roll(links, -cut, axis=0)
        fixed = tables.transformed(fixed, tables.temporal_gauge(fixed))
        attempts = rng.random() < passage_rate
        self.tuning[2] = self._passage.attempt(fixed, step, rng) if attempts else math.nan
        share = self._sweep(fixed, step, rng)
        gauge = hot_links(self._model.lattice, rng)[:, :, 0]
        links[...] = np.roll(reunitarise(tables.transformed(fixed, gauge)), cut, axis=0)
        return share

    def tune(self, acceptance: float) -> None:
        step, passage_rate, log_ratio = self.tuning.tolist()
        if log_ratio < _FAR_FROM_ONSET:
            passage_rate = max(passage_rate / 2, _LEAST_PASSAGE_RATE)
        elif not math.isnan(log_ratio):
            passage_rate = 1.0
        self.tuning[:2] = adapted_step(step, acceptance), passage_rate

    def _sweep(self, links: Links, step: float, rng: np.random.Generator) -> float:
        nt = len(links)
        field = tables.in_temporal_gauge(self._model, links)
        updates = SliceUpdates(field, self._model.beta, step, rng)
        for_two, for_one = np.ones(2 * self._updates + 2), np.ones(self._updates + 2)
        accepted = 0
        for t, form in enumerate(self._forms.walk(field)):
            if t < nt:
                accepted += updates.spatial(t, form, for_two).accepted
            else:
                accepted += updates.temporal(t - nt, form, for_one).accepted
            self._poll()
        return accepted / (self._updates * (2 * nt + 2))
