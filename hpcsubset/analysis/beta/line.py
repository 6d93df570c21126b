"""The transition line: beta_c against (mu/T)^2, and its curvature."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.special import chdtrc

from hpcsubset.analysis.beta.transition import Transition
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.merging import scan_in_mu
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals

ROBERGE_WEISS = -((math.pi / 3) ** 2)  # in (mu/T)^2. Beyond it, beta_c repeats itself.

_POOR_FIT = 0.05  # the chance of so large a chi-square


class Fit(NamedTuple):
    """A polynomial in (mu/T)^2."""

    coefficients: list[Estimate]  # from the constant on
    covariance: Reals
    chi_square: float
    freedom: int

    @property
    def is_poor(self) -> bool:
        return bool(self.freedom and chdtrc(self.freedom, self.chi_square) < _POOR_FIT)

    def band(self, places: Reals) -> tuple[Reals, Reals]:
        """The values, and their errors."""
        powers = polyvander(places, len(self.coefficients) - 1)
        values = powers @ np.array([each.value for each in self.coefficients])
        return values, np.sqrt(np.einsum("ia,ab,ib->i", powers, self.covariance, powers))


class Line(NamedTuple):
    """The transitions that differ in mu alone, and their fit if two have a peak."""

    transitions: list[Transition]
    fit: Fit | None

    @property
    def parameters(self) -> dict[str, object]:
        own = self.transitions[0].parameters
        return {name: x for name, x in own.items() if name not in ("mu", "subset", "ensemble")}

    def summary(self) -> dict[str, object]:
        assert self.fit is not None
        terms = [{"value": each.value, "error": each.error} for each in self.fit.coefficients]
        quality = {"chi_square": self.fit.chi_square, "degrees_of_freedom": self.fit.freedom}
        return {"parameters": self.parameters, "coefficients": terms, **quality}


def mu_squared(model: Model) -> float:
    """(mu/T)^2, which is negative at imaginary mu."""
    return ((model.lattice.nt * model.mu) ** 2).real


def straight_line(points: Mapping[float, Estimate]) -> Fit | None:
    return _fit(list(points.items()), 1)


def find_lines(transitions: Sequence[Transition]) -> list[Line]:
    """The fit is a straight line, unless that is poor and four or more points allow a parabola."""
    groups: dict[Hashable, list[Transition]] = defaultdict(list)
    for each in transitions:
        groups[scan_in_mu(replace(each.model, beta=0.0))].append(each)
    lines = []
    for group in groups.values():
        group.sort(key=lambda each: mu_squared(each.model))
        points = [(mu_squared(each.model), each.observables["beta_c"]) for each in group]
        if (fit := _fit(points, 1)) and fit.is_poor and fit.freedom > 1:
            fit = _fit(points, 2) or fit
        lines.append(Line(group, fit))
    return lines


def _fit(points: Sequence[tuple[float, Estimate]], degree: int) -> Fit | None:
    known = [(x, each.value, each.error) for x, each in points if each.error and x >= ROBERGE_WEISS]
    if len({x for x, _, _ in known}) <= degree:
        return None
    places, values, errors = np.array(known, float).T
    design = polyvander(places, degree) / errors[:, None]
    covariance = np.linalg.inv(design.T @ design)
    best = covariance @ design.T @ (values / errors)
    terms = list(map(Estimate, best.tolist(), np.sqrt(covariance.diagonal()).tolist()))
    chi_square = float(np.sum((design @ best - values / errors) ** 2))
    return Fit(terms, covariance, chi_square, len(known) - degree - 1)
