"""Derivatives of a subset's weight that no engine gives, as finite differences.

A second derivative is the difference of exact first ones. With n = 3 V flavours, sigma is a
polynomial of degree n in m, and a sum of exp(k mu) with |k| <= n. So it changes over a range of
about max(1, |m|) / n in m and 1 / n in mu, and the step is a small part of that.
"""

import math
import sys
from dataclasses import replace
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from hpcsubset.engines.base import Engine, Summation
from hpcsubset.engines.sums import Extras, Sums
from hpcsubset.physics.model import MAX_MASS, MAX_MU, Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset

Parameter = Literal["mass", "mu"]

_RELATIVE_STEP = 1e-4

_stencils: WeakKeyDictionary[Engine, dict[Parameter, list[tuple[Engine, float]]]]
_stencils = WeakKeyDictionary()


def second_derivative(
    parameter: Parameter,
    engine: Engine,
    links: Links,
    subset: Subset,
    summation: Summation,
    log_scale: float,
) -> float:
    """Of Re sigma, in units of exp(log_scale). It takes a sum for each of the `shifted_models`."""
    if parameter == "mu" and (weights := engine.canonical(links)):
        slopes = weights.quark_numbers * engine.model.lattice.nt
        present = weights.values != 0
        exponents = weights.log_scales + slopes * engine.model.mu - log_scale
        return float(((slopes**2 * weights.values)[present] @ np.exp(exponents[present])).real)
    total = 0.0
    for shifted, coefficient in _shifted_engines(parameter, engine):
        sums = summation(
            shifted, links, subset, Extras.BY_MU if parameter == "mu" else Extras.BY_MASS
        )
        total += coefficient * _slope(parameter, sums) * math.exp(sums.log_scale - log_scale)
    return total


def shifted_models(parameter: Parameter, model: Model, kind: type[Engine]) -> list[Model]:
    """Those that `second_derivative` sums. Canonical weights give the one in mu directly."""
    if parameter == "mu" and kind.has_canonical:
        return []
    return [shifted for shifted, _ in _stencil(parameter, model)]


def log_abs_mean_slope(engine: Engine, links: Links, subset: Subset, summation: Summation) -> float:
    """d ln abs_mean / d mu at a real mu other than 0. It takes two bare sums."""
    total = 0.0
    for shifted, coefficient in _shifted_engines("mu", engine):
        sums = summation(shifted, links, subset, Extras.NONE)
        total += coefficient * (math.log(sums.abs_mean) + sums.log_scale)
    return total if engine.model.mu.real > 0 else -total  # it is odd, and the stencil lies at |mu|


def _stencil(parameter: Parameter, model: Model) -> list[tuple[Model, float]]:
    """Models, and the coefficients that differentiate a function of them.

    Re sigma is even in m and in Re mu. So all lie on the positive side, and at 0 one is enough.
    """
    value, step = getattr(model, parameter), _step(parameter, model)
    centre = abs(value.real)
    if centre == 0:
        terms = [(1, 1.0)]
    elif centre + step > (MAX_MASS if parameter == "mass" else MAX_MU):
        terms = [(0, 1.5), (-1, -2.0), (-2, 0.5)]
    else:
        terms = [(1, 0.5), (-1, -0.5)]
    return [
        (replace(model, **{parameter: complex(centre + n * step, value.imag)}), weight / step)  # type: ignore[arg-type]
        for n, weight in terms
    ]


def step_error(parameter: Parameter, model: Model, slope: float, curvature: float) -> float:
    """A bound on the error of Z''/Z = `curvature` that more steps do not remove. Z'/Z = `slope`.

    The truncation is step^2 Z''''/(6 Z). A single term of Z has Z''''/Z'' <= 1 / range^2, and a
    sum of many has at most 3 Z''/Z. Of the rounding, only that of the weight's logarithm is
    counted, which can be alike in all steps. The rest is noise, which the statistics see.
    """
    step = _step(parameter, model)
    truncation = (_RELATIVE_STEP**2 / 3 + step**2 * abs(curvature) / 2) * abs(curvature)
    log_weight = _degree(model) * (1 + abs(model.mu.real) + math.asinh(abs(model.mass)))
    log_weight += abs(model.beta) * model.lattice.plaquette_count
    return truncation + sys.float_info.epsilon * log_weight * (abs(slope) / step + abs(curvature))


def _degree(model: Model) -> int:
    return 3 * model.lattice.volume * model.flavours


def _step(parameter: Parameter, model: Model) -> float:
    size = max(1.0, abs(model.mass)) if parameter == "mass" else 1.0
    return _RELATIVE_STEP * size / _degree(model)


def _slope(parameter: Parameter, sums: Sums) -> float:
    return (sums.dsigma_dm if parameter == "mass" else sums.dsigma_dmu).real


def _shifted_engines(parameter: Parameter, engine: Engine) -> list[tuple[Engine, float]]:
    known = _stencils.setdefault(engine, {})
    if parameter not in known:
        known[parameter] = [
            (type(engine)(model, engine.isa), coefficient)
            for model, coefficient in _stencil(parameter, engine.model)
        ]
    return known[parameter]
