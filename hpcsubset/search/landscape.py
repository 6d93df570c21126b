"""The ratio that a search minimises, as a function of the links and mu."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from hpcsubset.engines.choice import make_engine
from hpcsubset.physics.su3 import Links, hot_links
from hpcsubset.sampling.generator import new_generator
from hpcsubset.search.crew import Crew
from hpcsubset.search.records import Candidate, Ratio
from hpcsubset.search.settings import SearchSettings

_MU_PAST_SATURATION = 2.0


class Slope(NamedTuple):
    """The ratio, and the increasing function of it that L-BFGS is given, with its derivatives."""

    ratio: Ratio
    height: float
    force: Links  # as in gradient.py
    dheight_dmu: float


class Landscape(ABC):
    denominator: ClassVar[str]

    def __init__(self, settings: SearchSettings, isa: str, crew: Crew) -> None:
        self.settings, self.model, self.isa, self.crew = settings, settings.model, isa, crew

    @property
    def mu_range(self) -> tuple[float, float]:
        """Re sigma is even in mu, and no D is singular past sinh mu = |m| + d - 1."""
        model = self.model
        if self.settings.fixed_mu:
            return model.mu.real, model.mu.real
        saturation = math.asinh(abs(model.mass) + model.lattice.dimensions - 1)
        return 0.0, saturation + _MU_PAST_SATURATION

    def draw(self, number: int) -> Candidate:
        """The random field of this number."""
        rng = new_generator((self.settings.seed, number))
        links = hot_links(self.model.lattice, rng)
        mu = self.model.mu.real if self.settings.fixed_mu else self.first_mu(links, rng)
        return Candidate(number, links, mu, self.measure(links, mu)[0])

    @abstractmethod
    def first_mu(self, links: Links, rng: np.random.Generator) -> float:
        """A mu at which this field is likely to have a sign problem."""

    @abstractmethod
    def measure(self, links: Links, mu: float) -> tuple[Ratio, float]:
        """The ratio, and the logarithm of its denominator."""

    @abstractmethod
    def slope(self, links: Links, mu: float) -> Slope: ...


class MemberLandscape(Landscape):
    """Re sigma / abs_mean. The engine gives the value, so a poor gradient cannot falsify it."""

    denominator = "abs_mean"

    def first_mu(self, links: Links, rng: np.random.Generator) -> float:
        lattice, mass = self.model.lattice, abs(self.model.mass)
        band_edge = math.asinh(math.sqrt(mass**2 + (lattice.dimensions - 1) / 2))
        return rng.uniform(math.asinh(mass), band_edge + 1 / lattice.nt)

    def measure(self, links: Links, mu: float) -> tuple[Ratio, float]:
        engine = make_engine(replace(self.model, mu=mu), self.settings.engine, self.isa)
        sums = self.crew.sum(engine, links)
        if not sums.abs_mean > 0:
            return Ratio(0.0, math.inf), -math.inf
        ratio = Ratio(sums.sigma.real / sums.abs_mean, sums.rounding / sums.abs_mean)
        return ratio, sums.log_scale + math.log(sums.abs_mean)

    def slope(self, links: Links, mu: float) -> Slope:
        ratio, log_abs_mean = self.measure(links, mu)
        force = self.crew.force(self.model, self.isa, links, mu, ratio.value, log_abs_mean)
        dratio_dmu = np.trace(force[..., 0, :, :], axis1=-2, axis2=-1).real.sum()
        return Slope(ratio, ratio.value, force, float(dratio_dmu))


def landscape_type(settings: SearchSettings) -> type[Landscape]:
    return MemberLandscape
