"""The coefficients of a polynomial in the fugacity, from its values on circles.

The polynomial is the sum over |k| <= top of c_k exp(k x), with c_(-k) the conjugate of c_k. A
Fourier transform along Re x = const resolves only the terms that are large there. So circles are
added where they help, and each coefficient is taken from the one that bounds it best.
"""

import math
import sys
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_WANTED = 1e-9  # a relative bound that needs no further circle
_LEAST_GAIN = math.log(10)  # in a bound, that is worth a circle


class Circle(NamedTuple):
    """The polynomial at x + i angles(top), in units of exp(log_scale)."""

    x: float
    log_scale: float
    values: NDArray[np.complex128]
    rounding: float  # a bound on the mean error of the values


class Coefficients(NamedTuple):
    """c_k = values[k] exp(log_scales[k]) for k from 0 to top, with bounds in the same units."""

    log_scales: NDArray[np.float64]
    values: NDArray[np.complex128]
    bounds: NDArray[np.float64]


def angles(top: int) -> NDArray[np.float64]:
    return 2 * np.pi * np.fft.fftfreq(2 * top + 1).astype(np.float64)


def transform(circle: Circle) -> Coefficients:
    """What one circle, on either side of x = 0, says of each coefficient."""
    top = len(circle.values) // 2
    k = np.arange(top + 1)
    terms = np.fft.fft(circle.values, norm="forward")
    # From the angles and the transform, and from holding the scales as logarithms.
    roundings = 4 * top + 2 * (abs(circle.log_scale) + top * abs(circle.x))
    bound = circle.rounding + roundings * sys.float_info.epsilon * np.abs(circle.values).mean()
    return Coefficients(
        circle.log_scale - k * abs(circle.x),
        terms[k] if circle.x >= 0 else terms[-k].conj(),
        np.full(top + 1, bound),
    )


def from_many(circle_at: Callable[[float], Circle], outermost: float) -> Coefficients:
    """Each coefficient as well as any circle gives it. The last term dominates at `outermost`."""
    found = {0.0: transform(circle_at(0.0))}
    while True:
        best = _best(list(found.values()))
        wanting = np.flatnonzero(best.bounds > _WANTED * np.abs(best.values))
        if outermost in found:
            further = _crossings(found, wanting)
        else:
            further = [outermost] if wanting.size else []
        if not further:
            return best
        found |= {x: transform(circle_at(x)) for x in further}


def _best(candidates: list[Coefficients]) -> Coefficients:
    log_scales, values, bounds = map(np.array, zip(*candidates, strict=True))
    with np.errstate(divide="ignore"):
        winners = np.argmin(log_scales + np.log(bounds), axis=0), np.arange(values.shape[1])
    return Coefficients(log_scales[winners], values[winners], bounds[winners])


def _crossings(found: dict[float, Coefficients], wanting: NDArray[np.intp]) -> list[float]:
    """Where the leading terms of neighbouring circles are equal, if a circle there can help.

    The terms between those two are then as large as they can be beside them.
    """
    leading = [(x, *_leading_term(found[x])) for x in sorted(found)]
    crossings = []
    for (inner, low, log_low), (outer, high, log_high) in pairwise(leading):
        between = wanting[(low < wanting) & (wanting < high)]
        if between.size:
            x = (log_low - log_high) / (high - low)
            gains = np.minimum((between - low) * (x - inner), (high - between) * (outer - x))
            if gains.max() > _LEAST_GAIN:
                crossings.append(x)
    return crossings


def _leading_term(circle: Coefficients) -> tuple[int, float]:
    """Its k and log |c_k|."""
    k = int(np.abs(circle.values).argmax())
    return k, float(circle.log_scales[k] + np.log(abs(circle.values[k]) + circle.bounds[k]))
