"""What the figure of a scan shows: its horizontal axis, its curves, and the lines beside them."""

import cmath
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcsubset.analysis.beta.scan import BetaScan, find_beta_scans
from hpcsubset.analysis.canonical import canonical_shares
from hpcsubset.analysis.canonical_sum import CanonicalSum
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.analysis.pressure import exact_pressure
from hpcsubset.display.names import SAMPLING, rank
from hpcsubset.exact.frontier import cheapest_route
from hpcsubset.exact.solver import QUICK_COST, SOLVED, exact_result
from hpcsubset.inputs.model_input import comparable
from hpcsubset.inputs.values import rounded
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import MAX_MASS, MAX_MU, Model

AXES = ("mu", "beta", "mass", "lattice", "mu/T")
"""Of two that have as many values, the first is the default."""

_EXACT_POINTS, _BAND_POINTS = 301, 61
_MASS_COST = QUICK_COST / 3  # of all their exact solutions together
_SERIES = ("pressure", "density", "imaginary_density")

Ends = tuple[float, float]


class Scan:
    """Points along one axis. Those that differ in other physics lie on different curves."""

    def __init__(self, results: Sequence[PointAnalysis], against: str) -> None:
        self.results, self.against = sorted(results, key=rank), against
        self.parameter = against.removesuffix("/T")
        mus = [each.model.mu for each in results] if self.parameter == "mu" else []
        self.is_imaginary = any(mu.imag for mu in mus)
        self.is_squared = self.is_imaginary and any(mu.real for mu in mus)
        self.lattices: list[Lattice] = list(
            dict.fromkeys(each.model.lattice for each in self.results)
        )
        groups: dict[Hashable, list[PointAnalysis]] = defaultdict(list)
        for result in self.results:
            groups[tuple(comparable(self.fixed(result.model)).values())].append(result)
        self.curves = [Curve(self, own) for own in groups.values()]

    def fixed(self, model: Model) -> dict[str, object]:
        """The physics that stays the same along a curve."""
        return {n: x for n, x in model.parameters().items() if n not in (self.parameter, *SAMPLING)}

    @property
    def length(self) -> int:
        return max(len(set(map(rounded, curve.places))) for curve in self.curves)

    def place(self, model: Model) -> float:
        """On the axis, where lattices stand in the order of their size."""
        if self.parameter == "lattice":
            return self.lattices.index(model.lattice)
        value = getattr(model, self.parameter) * self._unit(model)
        return float((value**2).real if self.is_squared else value.real + value.imag)

    def mu_at(self, model: Model, place: float) -> complex:
        mu = cmath.sqrt(place) if self.is_squared else place * 1j**self.is_imaginary
        return (mu if mu.imag else mu.real) / self._unit(model)

    def _unit(self, model: Model) -> int:
        return model.lattice.nt if self.against == "mu/T" else 1


@dataclass(frozen=True)
class Curve:
    scan: Scan
    results: list[PointAnalysis]

    @property
    def model(self) -> Model:
        return self.results[0].model

    @property
    def places(self) -> list[float]:
        return [self.scan.place(each.model) for each in self.results]

    def exact(self, ends: Ends, effort: str) -> dict[str, dict[float, float]]:
        """At its own points, and between them as densely as the time for solving allows."""
        first, parameter = self.model, self.scan.parameter
        models = dict(zip(self.places, (each.model for each in self.results), strict=True))
        if parameter == "mu":
            mus = {x: self.scan.mu_at(first, x) for x in _grid(ends, _EXACT_POINTS)}
            models |= {x: replace(first, mu=mu) for x, mu in mus.items() if abs(mu) <= MAX_MU}
        if parameter == "mass":  # each needs a solution of its own
            count = min(_BAND_POINTS, int(_MASS_COST / cheapest_route(first.lattice).cost))
            if count > len(models):
                models = {
                    m: replace(first, mass=m) for m in _grid(ends, count) if abs(m) <= MAX_MASS
                }
        lines: dict[str, dict[float, float]] = defaultdict(dict)
        for x, model in sorted(models.items()):
            result, pressure = exact_result(model, model.mu, effort), exact_pressure(model, effort)
            for name in SOLVED:
                lines[name][x] = getattr(result, name) if result else math.nan
            lines["pressure"][x] = math.nan if pressure is None else pressure
        return {name: line for name, line in lines.items() if np.isfinite([*line.values()]).any()}

    def band(self, name: str, further: Sequence[float]) -> dict[float, Estimate]:
        """Reweighted between its points, and to `further` betas. Without overlap it has gaps."""
        if self.scan.parameter == "beta" and self._pooled and name != "pressure":
            grid = _grid((min(*self.places, *further), max(*self.places, *further)), _BAND_POINTS)
            return {beta: self._pooled.resolved(name, beta) for beta in grid}
        return dict(self._densities(name)) if self.scan.parameter == "mu" else {}

    @cached_property
    def _pooled(self) -> BetaScan | None:
        scans = find_beta_scans([(each, ()) for result in self.results for each in result.sources])
        return max((each for each in scans if each.betas[1:]), key=lambda s: s.steps, default=None)

    def _densities(self, name: str) -> Iterator[tuple[float, Estimate]]:
        own = [(r, r.neighbours) for r in self.results if r.neighbours and r.neighbours.overlap]
        own = [(result, near) for result, near in own if near.observable == name]
        shares = [each for r, _ in own for x in r.sources if (each := canonical_shares(x))]
        if not shares or not (total := CanonicalSum(shares)).runs:
            return

        def place(mu: complex) -> float:
            return self.scan.place(replace(self.model, mu=mu))

        used = {each.model.mu for each in total.runs}
        reach = [sorted(map(place, near.overlap or ())) for r, near in own if r.model.mu in used]
        places = {
            place(mu)
            for _, near in own
            if not (near.is_grid and self.results[1:])  # a scan is not extended unasked
            for mu, x in near.densities.items()
            if x.error is not None
        }
        places |= {place(result.model.mu) for result, _ in own}
        for x in sorted({*places, *_grid((min(places), max(places)), _BAND_POINTS)}):
            is_inside = any(low - 1e-9 <= x <= high + 1e-9 for low, high in reach)
            yield x, total.density(self.scan.mu_at(self.model, x)) if is_inside else Estimate()

    def taylor_series(self, name: str, ends: Ends) -> dict[float, float]:
        """Of the density or the pressure, from the cumulants at mu = 0."""
        origins = [each for each in self.results if not each.model.mu and each.cumulants]
        if self.scan.parameter != "mu" or not origins or name not in _SERIES:
            return {}
        found = max(origins, key=lambda each: each.steps).cumulants or {}
        series = np.polynomial.Polynomial(
            [0, *(float(x) / math.factorial(n) for n, x in found.items())]
        )
        grid = _grid(ends, _EXACT_POINTS)
        values = series.deriv(name != "pressure")(
            np.array([self.scan.mu_at(self.model, x) for x in grid])
        )
        part = values.imag if name == "imaginary_density" else values.real
        return dict(zip(grid, part, strict=True)) if np.isfinite(part).all() else {}


def _grid(ends: Ends, count: int) -> list[float]:
    return [float(x) for x in np.linspace(*ends, count)]
