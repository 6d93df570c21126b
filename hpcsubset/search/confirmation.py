"""Evaluate a negative weight again, by a route that shares no arithmetic with the first."""

import math
from dataclasses import replace

from hpcsubset.engines.choice import ENGINES
from hpcsubset.engines.extended import GAIN, extended_sigma
from hpcsubset.engines.strip.engine import sums_of
from hpcsubset.engines.strip.extended import extended_canonical
from hpcsubset.engines.sums import Sums
from hpcsubset.physics.model import Model
from hpcsubset.search.objective import Landscape
from hpcsubset.search.records import Candidate, Check, Ratio

EXTENDED = "extended precision"

_MOST_GROUPS_FOR_LU = 11
_MOST_GROUPS_FOR_TREE = 17  # where the search itself visited no members


def methods(model: Model, first: str) -> list[str]:
    """Those that can check the engine `first` for less than a search costs, the best first."""
    groups = len(model.subset.groups)
    if groups <= 1:  # the first member, or the only one, is the same LU in all engines
        return [EXTENDED]
    if first == "strip":
        return ["tree", EXTENDED] if groups <= _MOST_GROUPS_FOR_TREE else [EXTENDED]
    dense = ["lu", "rank6"] if groups <= _MOST_GROUPS_FOR_LU else ["rank6", "lu"]
    others = [name for name in ("strip", "tree", *dense) if name != first]
    return [name for name in others if not ENGINES[name].objection(model)][:2]


def check(candidate: Candidate, landscape: Landscape) -> Check:
    """By the first method that rounding does not blind. One that disagrees has the last word."""
    model = replace(landscape.model, mu=candidate.mu)
    _, log_denominator = landscape.measure(candidate.links, candidate.mu)

    def ratio_of(sums: Sums) -> Ratio:
        scale = math.exp(min(sums.log_scale - log_denominator, 700.0))
        return Ratio(scale * sums.sigma.real, scale * sums.rounding)

    for method in methods(model, landscape.settings.engine):
        if method != EXTENDED:
            engine = ENGINES[method](model, landscape.isa)
            ratio = ratio_of(landscape.crew.sum(engine, candidate.links))
        elif landscape.settings.engine == "strip":
            ratio = ratio_of(sums_of(model, extended_canonical(model, candidate.links)))
        else:
            sigma = extended_sigma(model, candidate.links, log_denominator, landscape.crew.pause)
            ratio = Ratio(sigma.real, candidate.ratio.rounding / GAIN)
        if ratio.sign:
            break
    return Check(method, ratio)
