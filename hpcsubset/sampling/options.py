"""How a chain samples and what it measures."""

from dataclasses import dataclass

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset
from hpcsubset.sampling.ensembles import ENSEMBLES, SUBSET, Ensemble

USUAL = ("condensate", "density", "plaquette", "polyakov", "sign")
SWITCHES = ("canonical", "susceptibility", "number_susceptibility", "polyakov_susceptibility")
"""What is measured by default, and what has a flag of its own."""

UNFLAGGED = ("hits", "route", "ordered_draws")
"""The options that no flag sets. A run keeps those that it began with."""


@dataclass(frozen=True)
class ChainOptions:
    """Together with the model, the engine, the start and the stream, these fix a chain."""

    ensemble: str = SUBSET.name
    proposal: str = "auto"  # the strip engine's own sweep there, and phase-quenched elsewhere
    warmup: int = 100  # steps that tune the proposal and are not measured
    updates: int = 0  # link updates in one proposal; 0 leaves the number to the proposal
    observables: tuple[str, ...] = USUAL  # sorted, and with the sign
    canonical: bool = False
    susceptibility: bool = False
    number_susceptibility: bool = False
    polyakov_susceptibility: bool = False
    hits: int = 0  # of the phase-quenched proposal on a link in one visit; 0 for the usual number
    route: str = "auto"  # the order of the sites in its sweep
    ordered_draws: bool = True  # as in `draw`

    def __post_init__(self) -> None:
        if self.ensemble not in ENSEMBLES:
            raise InputError(
                f"unknown ensemble {self.ensemble!r}: use one of {', '.join(ENSEMBLES)}"
            )
        for name, count in (("warmup", self.warmup), ("updates", self.updates)):
            if count < 0:
                raise InputError(f"{name} must be 0 or more, not {count}")
        if not 0 <= self.hits <= 100 or self.route not in ("auto", "folded", "shells"):
            raise InputError(f"this release has no sweep with {self.hits} hits and that route")
        object.__setattr__(self, "observables", tuple(sorted({"sign", *self.observables})))

    @property
    def sampled(self) -> Ensemble:
        return ENSEMBLES[self.ensemble]

    @property
    def asked(self) -> set[str]:
        """All that is to be measured."""
        return {*self.observables, *(name for name in SWITCHES if getattr(self, name))}

    def draw(self, model: Model, links: Links, rng: np.random.Generator) -> Subset:
        """The subset of a step. It is ordered only if that cannot change the sampled weight."""
        subset = model.subset.draw(links, model.beta, rng)
        is_free = self.ordered_draws and self.sampled.is_same_for_all_subsets
        return subset.ordered(links) if is_free else subset
