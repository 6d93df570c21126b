"""The density at other values of mu, by reweighting the canonical weights of one run.

At mu' the share of quark number q gains the factor exp(q (mu' - Re mu) Nt).
docs/internals/errors.md gives the tests of the overlap.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsubset.analysis.canonical import FEWEST_SAMPLES, NEGLIGIBLE_ROUNDING, Shares
from hpcsubset.analysis.estimates import (
    Estimate,
    Fluctuations,
    effective_count,
    estimate_line,
    table_line,
)
from hpcsubset.exact.solver import exact_result
from hpcsubset.physics.su3 import Reals

_STEPS_EACH_WAY = 10
_FURTHEST = 1.0  # from the run's own mu
_LIMITS = {
    "statistics": "too few samples carry the weight beyond it",
    "rounding": "rounding hides the canonical weights needed beyond it",
    "grid": "nothing beyond it was tried",
}


@dataclass(frozen=True)
class Neighbours:
    """The density at other values of mu, from the canonical weights of one run.

    Attributes:
        densities: An `Estimate` for each mu, ascending. Outside the overlap it has no value.
        overlap: The range of mu that passed the tests, or None if not even the run's own did.
        limits: What ends it below and above: "statistics", "rounding", or "grid" if nothing
            further out was tried.
        observable: "density", or "imaginary_density" if the values of mu are imaginary.
        is_grid: Whether the program has chosen the values of mu.
    """

    densities: dict[Any, Estimate]  # its keys are floats, unless they are imaginary
    overlap: tuple[complex, complex] | None
    limits: tuple[str, str]
    observable: str = "density"
    is_grid: bool = False

    def summary(self) -> dict[str, object]:
        return {
            "overlap": self.overlap and list(map(_for_json, self.overlap)),
            "limits": list(self.limits),
            self.observable: [
                {"mu": _for_json(mu), **each.summary()} for mu, each in self.densities.items()
            ],
        }

    def __repr__(self) -> str:
        lines = [estimate_line(mu_text(mu), density) for mu, density in self.densities.items()]
        if lines:
            lines.insert(0, table_line("at mu", self.observable, "tau_int", "exact", "pull"))
        if self.overlap is None:
            lines.append(f"  no reweighting in mu: the {self.limits[0]} of this run forbids it")
        for way, end, limit in zip(("down", "up"), self.overlap or (), self.limits, strict=False):
            lines.append(f"  the overlap reaches {way} to mu = {mu_text(end)}: {_LIMITS[limit]}")
        return "\n".join(lines)


def mu_text(mu: complex) -> str:
    """As it is typed."""
    return f"{mu.imag:.12g}j" if mu.imag else f"{mu.real + 0.0:.12g}"


def _for_json(mu: complex) -> float | list[float]:
    return [0.0, mu.imag] if mu.imag else mu.real


def reweight(shares: Shares, wanted: Sequence[complex] | None, exact: str) -> Neighbours:
    """At the `wanted` values of mu, which lie on one axis, or on a grid along the run's own."""
    own = shares.model.mu
    axis = _axis(wanted if wanted and any(wanted) else [own])
    places = None if wanted is None else [(mu / axis).real for mu in wanted]
    if axis == _axis([own]):
        found, near, limits = _overlap(shares, axis, (own / axis).real, places)
    else:  # the way from one axis to the other leads through mu = 0
        on_own_axis, near, (down, up) = _overlap(shares, _axis([own]), own.real + own.imag, [0.0])
        limit = down if own.real + own.imag > 0 else up
        found, limits = {}, (limit, limit)
        if 0 in on_own_axis:
            found, near, limits = _overlap(shares, axis, 0.0, places)
    name = "imaginary_density" if axis.imag else "density"
    densities = {}
    for place in sorted(near & found.keys() if places is None else places):
        result = exact_result(shares.model, mu := _on(axis, place), exact)
        densities[mu] = found.get(place, Estimate()).against(getattr(result, name, None))
    overlap = (_on(axis, min(found)), _on(axis, max(found))) if found else None
    return Neighbours(densities, overlap, limits, name, wanted is None)


def _axis(values: Sequence[complex]) -> complex:
    return 1j if any(mu.imag for mu in values) else 1


def _on(axis: complex, place: float) -> complex:
    return complex(0, place) if axis.imag and place else place


def _overlap(
    shares: Shares, axis: complex, start: float, wanted: Sequence[float] | None
) -> tuple[dict[float, Estimate], set[float], tuple[str, str]]:
    """The densities both ways from a place on an axis, the grid to report, and the two limits."""
    near, far = _grid(start, shares.model.lattice.nt)
    tried = sorted({*near, *far, *(wanted or ())})
    own = tried.index(start)
    below, low_limit = _walk(shares, axis, tried[own::-1])
    above, high_limit = _walk(shares, axis, tried[own + 1 :]) if below else ({}, low_limit)
    return below | above, near, (low_limit, high_limit)


def _grid(centre: float, nt: int) -> tuple[set[float], set[float]]:
    """The values of mu to report, and sparser ones further out that only probe the overlap.

    A step about doubles a baryon's fugacity, or less. The density is odd, so the grid ends at 0.
    """
    widest = 0.25 / nt
    decade = 10.0 ** math.floor(math.log10(widest))
    step = max(unit * decade for unit in (1, 2, 5) if unit * decade <= widest)
    far = [_STEPS_EACH_WAY]
    while far[-1] * step < _FURTHEST:
        far.append(math.ceil(1.25 * far[-1]))

    def both_ways(offsets: Iterable[int]) -> set[float]:
        grid = (round(centre + way * k * step, 12) for k in offsets for way in (1, -1))
        return {mu if mu * (centre or 1) > 0 else 0.0 for mu in grid}

    return {centre, *both_ways(range(1, _STEPS_EACH_WAY + 1))}, both_ways(far)


def _walk(
    shares: Shares, axis: complex, outwards: Sequence[float]
) -> tuple[dict[float, Estimate], str]:
    """Up to the first failure. Further out one sector dominates, and the tests can pass again."""
    found: dict[float, Estimate] = {}
    for place in outwards:
        density, limit = _density(shares, _on(axis, place))
        if limit:
            return found, limit
        found[place] = density
    return found, "grid"


def _density(shares: Shares, mu: complex) -> tuple[Estimate, str | None]:
    """The estimate, or its imaginary part at imaginary mu, and the test that it fails, if any."""
    if shares.tail_index < 2 and mu != shares.model.mu:
        return Estimate(), "statistics"
    lattice, exponents = shares.model.lattice, shares.log_units(mu.real)
    sizes = np.exp(exponents - exponents.max())
    levels, angles = shares.quark_numbers / lattice.spatial_volume, shares.quark_numbers * mu.imag
    # Counted from the leading sector, small fluctuations about saturation keep their digits.
    leading = 0.0 if mu.imag else float(levels[exponents.argmax()])
    in_weight = np.cos(angles * lattice.nt)
    in_density = levels * np.sin(angles * lattice.nt) if mu.imag else levels - leading
    weights = sizes * in_weight @ shares.values
    if not sizes @ shares.bounds < np.abs(weights).mean():
        return Estimate(), "rounding"
    offset = Fluctuations.of_ratio(
        shares.by_chain(sizes * in_density @ shares.values), shares.by_chain(weights)
    )
    fluctuations = replace(offset, value=leading + offset.value) if mu else offset.vanishing()
    density = fluctuations.estimate()
    if density.error is None or density.tau_int is None:
        return density, "statistics"
    reach = np.abs(in_density - offset.value * in_weight)
    rounding = float((sizes * shares.bounds) @ reach / abs(weights.mean()))
    if rounding > max(density.error / 2, NEGLIGIBLE_ROUNDING * levels.max()):
        return density, "rounding"
    if rounding > density.error / 2:  # negligible, but no digit below it may be shown
        density = replace(fluctuations, rounding=max(density.rounding, 2 * rounding)).estimate()
    samples = effective_count(weights)
    if mu:  # at mu = 0 the density vanishes step by step
        samples = min(samples, fluctuations.carriers()) / (2 * (density.tau_int or 0.5))
    return density, None if samples >= FEWEST_SAMPLES else "statistics"


def log_z_ratio(shares: Shares, mu: complex) -> Estimate:
    """ln Z(mu) / Z at the run's own mu, on its own axis. It has no value outside the overlap."""
    own = shares.model.mu
    if any(_density(shares, own + share * (mu - own))[1] for share in (1 / 2, 1)):
        return Estimate()
    (top, log_top), (bottom, log_bottom) = _weights(shares, mu), _weights(shares, own)
    ratio = Fluctuations.of_ratio(shares.by_chain(top), shares.by_chain(bottom))
    if not ratio.value > 0:
        return Estimate()
    value = math.log(ratio.value) + log_top - log_bottom
    return Fluctuations.of_function(value, [(1 / ratio.value, ratio)]).estimate()


def _weights(shares: Shares, mu: complex) -> tuple[Reals, float]:
    """Of the steps at this mu, and the logarithm of their unit."""
    exponents = shares.log_units(mu.real)
    phases = np.cos(shares.quark_numbers * mu.imag * shares.model.lattice.nt)
    return np.exp(exponents - exponents.max()) * phases @ shares.values, exponents.max()
