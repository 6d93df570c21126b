"""What the scans at other values of mu say about one whose peak is not known yet."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hpcsubset.analysis.beta.line import mu_squared, straight_line
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.warnings import is_resolved
from hpcsubset.physics.model import Model

_SMALLEST_LOG_SIGN = -100.0


class Peak(NamedTuple):
    """One that a scan has resolved."""

    beta_c: Estimate
    width: float  # in beta, of the histogram there
    sign: Estimate


class Forecast(NamedTuple):
    beta: float | None = None
    width: float = 0.0
    largest_sign: float = 1.0  # at the peak


def are_neighbours(first: Model, second: Model) -> bool:
    return (first.lattice, first.mass) == (second.lattice, second.mass) and first.mu != second.mu


def forecast_for(scan: Model, found: Mapping[Model, Peak]) -> Forecast:
    """beta_c is close to linear in mu^2. Until that slope is resolved, the nearest peak will do."""
    peaks = {
        mu_squared(other): each for other, each in found.items() if are_neighbours(scan, other)
    }
    if not peaks:
        return Forecast()
    own = mu_squared(scan)
    nearest = min(peaks, key=lambda place: abs(place - own))
    beta = peaks[nearest].beta_c.value or 0.0
    line = straight_line({place: each.beta_c for place, each in peaks.items()})
    if line and is_resolved(slope := line.coefficients[1]):
        # An error towards a higher beta costs less, since the sign is larger there.
        beta += (slope.value or 0) * (own - nearest) + slope.statistical * abs(own - nearest)
    return Forecast(beta, peaks[nearest].width, _largest_sign(own, peaks))


def _largest_sign(own: float, peaks: Mapping[float, Peak]) -> float:
    """ln(sign) at the peak is 0 at mu = 0, and falls at least linearly in mu^2 from there.

    So each peak at a smaller mu gives a bound. It is an extrapolation.
    """
    logs = [
        math.log(abs(each.sign.value) + 2 * each.sign.error) * own / place
        for place, each in peaks.items()
        if 0 < place < own and each.sign.value and each.sign.error
    ]
    return math.exp(max(min([0.0, *logs]), _SMALLEST_LOG_SIGN))
