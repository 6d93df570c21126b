"""The ratio that a search minimises, as a function of the links and mu, and its second check."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from hpcsubset.engines.base import Engine
from hpcsubset.engines.choice import ENGINES, make_engine
from hpcsubset.engines.strip import StripEngine
from hpcsubset.engines.strip.engine import extended_canonical, sums_of
from hpcsubset.engines.strip.gradient import canonical_gradient
from hpcsubset.engines.strip.traces import fugacities
from hpcsubset.engines.sums import Canonical, Extras, Sums
from hpcsubset.parallel.teams import Team
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, hot_links
from hpcsubset.sampling.generator import new_generator
from hpcsubset.search.extended import GAIN, extended_sigma
from hpcsubset.search.gradient import MemberGradient
from hpcsubset.search.settings import SearchSettings
from hpcsubset.search.state import Candidate, Check, Ratio

EXTENDED = "extended precision"

_MOST_GROUPS_FOR_LU = 11
_MOST_GROUPS_FOR_TREE = 17  # where the search itself visited no members
_MU_PAST_SATURATION = 2.0
_FORCES_PER_ROUND = 3  # work items for each rank; one takes up to half a second

_member_gradient = functools.lru_cache(maxsize=1)(MemberGradient)


class Slope(NamedTuple):
    """The ratio, and the loss that is minimised for it, with its derivatives."""

    ratio: Ratio
    loss: float
    force: Links  # as in gradient.py
    dloss_dmu: float


class Objective(ABC):
    denominator: ClassVar[str]

    def __init__(self, settings: SearchSettings, isa: str, team: Team[int]) -> None:
        self.settings, self.model, self.isa, self.team = settings, settings.model, isa, team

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

    def check(self, candidate: Candidate) -> Check:
        """Evaluate a negative weight again, by a route that shares no arithmetic with the first.

        The first method that resolves the sign decides, even if it disagrees.
        """
        model = replace(self.model, mu=candidate.mu)
        _, log_denominator = self.measure(candidate.links, candidate.mu)

        def ratio_of(sums: Sums) -> Ratio:
            scale = math.exp(min(sums.log_scale - log_denominator, 700.0))
            return Ratio(scale * sums.sigma.real, scale * sums.rounding)

        for method in check_methods(model, self.settings.engine):
            if method != EXTENDED:
                engine = ENGINES[method](model, self.isa)
                ratio = ratio_of(self._sum(engine, candidate.links))
            elif self.settings.engine == "strip":
                ratio = ratio_of(sums_of(model, extended_canonical(model, candidate.links)))
            else:
                sigma = extended_sigma(model, candidate.links, log_denominator, self._pause)
                ratio = Ratio(sigma.real, candidate.ratio.rounding / GAIN)
            if ratio.sign:
                break
        return Check(method, ratio)

    @abstractmethod
    def first_mu(self, links: Links, rng: np.random.Generator) -> float:
        """A mu at which this field is likely to have a sign problem."""

    @abstractmethod
    def measure(self, links: Links, mu: float) -> tuple[Ratio, float]:
        """The ratio, and the logarithm of its denominator."""

    @abstractmethod
    def slope(self, links: Links, mu: float) -> Slope: ...

    def _sum(self, engine: Engine, links: Links) -> Sums:
        return self.team.sum(
            engine, links, engine.model.subset, Extras.NONE, lambda _: self._pause()
        )

    def _pause(self) -> None:
        """A checkpoint keeps no part of an evaluation, and so waits for its end."""
        self.team.pause(only_to_stop=True)

    def _pause_between_evaluations(self) -> None:
        self.team.pause(only_to_stop=not self.team.done)


class MemberObjective(Objective):
    """Re sigma / abs_mean. The engine gives the value, so a poor gradient cannot falsify it."""

    denominator = "abs_mean"

    def first_mu(self, links: Links, rng: np.random.Generator) -> float:
        lattice, mass = self.model.lattice, abs(self.model.mass)
        band_edge = math.asinh(math.sqrt(mass**2 + (lattice.dimensions - 1) / 2))
        return rng.uniform(math.asinh(mass), band_edge + 1 / lattice.nt)

    def measure(self, links: Links, mu: float) -> tuple[Ratio, float]:
        engine = make_engine(replace(self.model, mu=mu), self.settings.engine, self.isa)
        sums = self._sum(engine, links)
        return _over(sums, sums.abs_mean)

    def slope(self, links: Links, mu: float) -> Slope:
        self._pause_between_evaluations()
        ratio, log_abs_mean = self.measure(links, mu)
        force = self._force(links, mu, ratio.value, log_abs_mean)
        dratio_dmu = np.trace(force[..., 0, :, :], axis1=-2, axis2=-1).real.sum()
        return Slope(ratio, ratio.value, force, float(dratio_dmu))

    def _force(self, links: Links, mu: float, ratio: float, log_abs_mean: float) -> Links:
        """Its parts are added in item order, so the ranks do not change a bit."""
        parts = functools.partial(_forces, self.model, self.isa, (links, mu, ratio, log_abs_mean))
        items, total = range(_member_gradient(self.model, self.isa).items), np.zeros_like(links)
        while items:
            each = min(_FORCES_PER_ROUND, -(-len(items) // self.team.size))
            shares = [items[rank * each :][:each] for rank in range(self.team.size)]
            for forces in self.team.call([functools.partial(parts, share) for share in shares]):
                for force in forces:
                    total += force
            items = items[each * self.team.size :]
            self._pause()
        return total


def _forces(
    model: Model, isa: str, arguments: tuple[Links, float, float, float], items: range
) -> list[Links]:
    return [_member_gradient(model, isa).force(*arguments, item) for item in items]


class StripObjective(Objective):
    """Re sigma over the sum of the moduli of its canonical terms.

    That is flat at 1 wherever the terms are positive. So the loss leaves the terms of odd baryon
    number out of the denominator: it is Re sigma / (sum of |even terms|) - 1.
    """

    denominator = "canonical"

    def first_mu(self, links: Links, rng: np.random.Generator) -> float:
        """This field's onset: the empty and the full lattice tie, and leave most to the rest."""
        weights = self._engine(0.0).canonical(links)
        logs = weights.log_scales + np.log(abs(weights.values) + weights.bounds)
        empty, full = logs[weights.quark_numbers == 0].item(), logs[-1]
        onset = (empty - full) / (weights.quark_numbers[-1] * self.model.lattice.nt)
        return float(np.clip(onset, *self.mu_range))

    def measure(self, links: Links, mu: float) -> tuple[Ratio, float]:
        self._pause()
        engine = self._engine(mu)
        terms = _Terms(engine.model, engine.canonical(links))
        return terms.ratio, terms.log_denominator

    def slope(self, links: Links, mu: float) -> Slope:
        self._pause_between_evaluations()
        engine = self._engine(mu)
        weights, slopes = canonical_gradient(
            engine, links, lambda weights: _Terms(engine.model, weights).dloss_dweights
        )
        terms = _Terms(engine.model, weights)
        dweights_dmu = weights.values * weights.quark_numbers * self.model.lattice.nt
        dloss_dmu = float((terms.dloss_dweights @ dweights_dmu).real)
        return Slope(terms.ratio, terms.loss, links @ slopes, dloss_dmu)

    def _engine(self, mu: float) -> StripEngine:
        return StripEngine(replace(self.model, mu=mu), self.isa)


class _Terms:
    """What follows from the canonical terms t of one field at one mu."""

    def __init__(self, model: Model, weights: Canonical) -> None:
        sums, (_, factors) = sums_of(model, weights), fugacities(model, weights)
        terms, is_odd = factors * weights.values, weights.quark_numbers % 2 == 1
        self.ratio, self.log_denominator = _over(sums, float(abs(terms).sum()))
        self.loss, self.dloss_dweights = math.nan, np.zeros_like(terms)
        if even := float(abs(terms.real[~is_odd]).sum()):
            # Re sigma - even, term by term, since the difference can be far below the rounding.
            signs = np.where(is_odd, 0, np.sign(terms.real))
            self.loss = float((1 - signs) @ terms.real) / even
            self.dloss_dweights = factors * (1 - signs - self.loss * signs) / even


def _over(sums: Sums, denominator: float) -> tuple[Ratio, float]:
    """The ratio to a denominator in the units of `sums`, and that denominator's logarithm."""
    if not denominator > 0:
        return Ratio(0.0, math.inf), -math.inf
    ratio = Ratio(sums.sigma.real / denominator, sums.rounding / denominator)
    return ratio, sums.log_scale + math.log(denominator)


def check_methods(model: Model, first: str) -> list[str]:
    """Those that can check the engine `first` for less than a search costs, the best first."""
    groups = len(model.subset.groups)
    if groups <= 1:  # the first member, or the only one, is the same LU in all engines
        return [EXTENDED]
    if first == "strip":
        return ["tree", EXTENDED] if groups <= _MOST_GROUPS_FOR_TREE else [EXTENDED]
    dense = ["lu", "rank6"] if groups <= _MOST_GROUPS_FOR_LU else ["rank6", "lu"]
    others = [name for name in ("strip", "tree", *dense) if name != first]
    return [name for name in others if not ENGINES[name].objection(model)][:2]


def objective_type(settings: SearchSettings) -> type[Objective]:
    return MemberObjective if ENGINES[settings.engine].has_abs_mean else StripObjective
