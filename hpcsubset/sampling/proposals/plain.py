"""The plain proposal: change some links blindly, and leave all judgement to the chain."""

import math

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.kernels.dense_baseline import scramble
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.base import TARGET_ACCEPTANCE, Poll, Proposal
from hpcsubset.sampling.proposals.sectors import conjugated

_SECTOR_MOVES = 0.05  # their share at imaginary mu


class PlainProposal(Proposal):
    """Moves `updates` links by a tuned step. For 0 it tunes their number too.

    One size stands for both: up to 1 it is the step, and from there on the number of links.
    """

    preserves = None
    drift = 0.0

    def __init__(self, engine: Engine, options: ChainOptions, poll: Poll) -> None:
        lattice = engine.model.lattice
        self._updates = options.updates
        self._largest = 1 if options.updates else lattice.volume * lattice.dimensions
        self._is_imaginary = bool(engine.model.mu.imag)
        self._changed_sector = False  # in the last move
        self.tuning = np.array([1.0, 0.0])  # the size, and how often it has been adapted

    @staticmethod
    def seconds(model: Model, updates: int) -> float:
        return 1e-6 * max(updates, 1)

    def move(self, links: Links, rng: np.random.Generator) -> float:
        self._changed_sector = self._is_imaginary and rng.random() < _SECTOR_MOVES
        if self._changed_sector:
            links[...] = conjugated(links, rng)
            return 1.0
        size = self.tuning.item(0)
        count = self._updates or max(1, round(size))
        scramble(links, rng, count, min(size, 1.0))
        return 1.0

    def tune(self, acceptance: float) -> None:
        if self._changed_sector:
            return
        size, calls = self.tuning.tolist()
        gain = 2 / math.sqrt(calls + 4)  # one move says little, so the size has to settle slowly
        size *= math.exp(gain * (acceptance - TARGET_ACCEPTANCE))
        self.tuning[:] = min(size, self._largest), calls + 1
