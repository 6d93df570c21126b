"""The second derivative of a subset's weight in the mass, from any engine.

It is a difference quotient of exact first derivatives. sigma is a polynomial of degree
n = 3 V flavours in m, which changes over masses of about max(1, |m|) / n. A step of 1e-4 times that
leaves about 1e-9 of truncation, and as much of rounding.
"""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

from hpcsubset.engines.base import Engine, Summation
from hpcsubset.physics.model import MAX_MASS, Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset

_RELATIVE_STEP = 1e-4

_stencils: WeakKeyDictionary[Engine, list[tuple[Engine, float]]] = WeakKeyDictionary()


def second_mass_derivative(
    engine: Engine, links: Links, subset: Subset, summation: Summation, log_scale: float
) -> complex:
    """d^2 sigma / dm^2 in units of exp(log_scale). Costs one massive sum at m = 0, else two."""
    if engine not in _stencils:
        _stencils[engine] = [
            (type(engine)(replace(engine.model, mass=mass), engine.isa), coefficient)
            for mass, coefficient in _stencil(engine.model)
        ]
    total = 0j
    for shifted, coefficient in _stencils[engine]:
        sums = summation(shifted, links, subset, True)
        total += coefficient * sums.dsigma_dm * math.exp(sums.log_scale - log_scale)
    return total


def susceptibility_bytes(kind: type[Engine], model: Model) -> int:
    """For the engines at the other masses."""
    return sum(kind.bytes_needed(replace(model, mass=mass), True) for mass, _ in _stencil(model))


def _stencil(model: Model) -> list[tuple[float, float]]:
    """Masses, and the coefficients of the first derivatives there."""
    mass = abs(model.mass)  # sigma is even in m
    step = _RELATIVE_STEP * max(1, mass) / (3 * model.lattice.volume * model.flavours)
    if mass == 0:
        return [(step, 1 / step)]
    if mass + step > MAX_MASS:
        return [(mass, 1.5 / step), (mass - step, -2 / step), (mass - 2 * step, 0.5 / step)]
    return [(mass + step, 0.5 / step), (mass - step, -0.5 / step)]
