"""The exact partition function of one flavour at beta = 0, for every mu from one solve."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hpcsubset.errors import InputError
from hpcsubset.exact.coverings import TWIN, bytes_needed, sum_coverings
from hpcsubset.exact.frontier import cheapest_route
from hpcsubset.memory import shortage
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.text import field_table

QUICK_COST = 3e8  # a few seconds
MAX_COST = 1e10  # a few minutes
EFFORTS = {"quick": QUICK_COST, "always": MAX_COST, "never": 0.0}
TOLERANCE = 1e-9
# The observables that a solution gives.
SOLVED = ("density", "condensate", "susceptibility", "number_susceptibility", "imaginary_density")


@dataclass(frozen=True)
class CanonicalTerm:
    """Z_b = sign * exp(log_z), where Z = sum over b of Z_b exp(3 b mu Nt).

    `log_z` and `sign` are None where rounding leaves too few digits.
    """

    log_z: float | None
    sign: int | None


@dataclass(frozen=True)
class ExactResult:
    """Z = sign * exp(log_z), and its derivatives. Only periodic time makes Z negative.

    Attributes:
        log_z: ln |Z|.
        sign: The sign of Z.
        density: The real part of (1/V) d ln Z / d mu, which is 0 at imaginary mu.
        condensate: (1/V) d ln Z / dm.
        susceptibility: (1/V) d^2 ln Z / dm^2.
        canonical: The canonical partition function of each baryon number.
        number_susceptibility: (1/V) d^2 ln Z / d mu^2.
        imaginary_density: The imaginary part of (1/V) d ln Z / d mu, which is 0 at real mu.
    """

    log_z: float
    sign: int
    density: float
    condensate: float
    susceptibility: float
    canonical: dict[int, CanonicalTerm]
    number_susceptibility: float = math.nan
    imaginary_density: float = 0.0

    __repr__ = field_table


@dataclass(frozen=True)
class Solution:
    """The canonical partition functions of one lattice, mass and boundary."""

    lattice: Lattice
    baryons: NDArray[np.int64]
    log_scales: NDArray[np.float64]
    values: NDArray[np.float64]  # rows: Z_b and two Taylor coefficients in m, over exp(log_scales)
    rounding: NDArray[np.float64]  # of Z_b, on the high side and in the same units

    def at(self, mu: complex) -> ExactResult:
        """At a real or imaginary mu. Raises InputError where the terms cancel and lose digits."""
        mu = mu if mu.imag else mu.real
        exponents = self.log_scales + 3 * self.baryons * mu * self.lattice.nt
        log_unit = float(exponents.real.max())
        fugacities = np.exp(exponents - log_unit)
        z, slope, curvature = map(float, (self.values @ fugacities).real)
        if not self.rounding @ abs(fugacities) < TOLERANCE * abs(z):
            raise InputError(
                f"at mu = {mu:g} the terms of Z on {self.lattice} cancel, and fewer than nine "
                "digits are left: move mu away from this zero of Z, or take a smaller lattice"
            )
        shares = self.values[0] * fugacities / z
        # The moments are about the leading term, so a saturated lattice keeps its tiny variance.
        leading = self.baryons[abs(shares).argmax()] if mu.real else 0
        terms = (self.baryons - leading) * shares
        excess = 1j * math.fsum(terms.imag) if mu.imag else math.fsum(terms)
        variance = (math.fsum((self.baryons - leading) * terms.real) - excess**2).real
        density = complex(3 * (leading + excess) / self.lattice.spatial_volume)
        return ExactResult(
            log_z=math.log(abs(z)) + log_unit,
            sign=1 if z > 0 else -1,
            density=density.real + 0.0,
            condensate=slope / z / self.lattice.volume + 0.0,
            susceptibility=(2 * curvature / z - (slope / z) ** 2) / self.lattice.volume,
            canonical=self._terms(),
            number_susceptibility=(3 * self.lattice.nt) ** 2 * variance / self.lattice.volume,
            imaginary_density=density.imag + 0.0,
        )

    def cumulants(self, mu: complex, orders: int) -> list[complex]:
        """The first derivatives of ln Z in mu, over V. `at` must not refuse this mu."""
        slopes = 3.0 * self.baryons * self.lattice.nt
        exponents = self.log_scales + slopes * mu
        shares = self.values[0] * np.exp(exponents - exponents.real.max())
        leading = slopes[abs(shares).argmax()] if mu.real else 0
        moments = [shares @ (slopes - leading) ** n / shares.sum() for n in range(orders + 1)]
        found: list[complex] = []
        for n in range(1, orders + 1):
            lower = (math.comb(n - 1, k) * x * moments[n - 1 - k] for k, x in enumerate(found))
            found.append(complex(moments[n] - sum(lower)))
        found[0] += leading
        return [each / self.lattice.volume for each in found]

    def _terms(self) -> dict[int, CanonicalTerm]:
        columns = self.baryons, self.log_scales, self.values[0], self.rounding
        return {
            int(b): CanonicalTerm(float(log_scale) + math.log(abs(z)), 1 if z > 0 else -1)
            if rounding < TOLERANCE * abs(z)
            else CanonicalTerm(None, None)
            for b, log_scale, z, rounding in zip(*columns, strict=True)
        }


def objection(model: Model, max_cost: float = MAX_COST) -> str | None:
    """Why the solver does not reach `model`, if it does not. Allocates nothing."""
    if model.beta and model.lattice.plaquette_count:
        return f"exact results exist only at beta = 0, not at {model.beta:g}: use `run`"
    if model.flavours != 1:
        return f"exact results exist only for one flavour, not for {model.flavours}: use `run`"
    if reason := model.unsupported("mu", "mass", "beta", "boundary", "subset"):
        return f"the exact solver {reason}: use `run`"
    if model.mu.real and model.mu.imag:
        return f"exact results need a real or an imaginary mu, not {model.mu:g}"
    if (route := cheapest_route(model.lattice)).cost > max_cost:
        return (
            f"the lattice {model.lattice} is beyond the exact solver: take one with a smaller "
            "cross-section or length, such as 256x4, 8x6, 4x16, 64x2x2 or 2x2x2x2"
        )
    if reason := shortage(bytes_needed(route), "its states"):
        return f"the exact solver {reason}"
    return None


def solve(model: Model) -> Solution:
    """The solution for every mu. The model's own mu and its subset make no difference."""
    if reason := objection(model):
        raise InputError(reason)
    return _solve(model.lattice, model.mass, model.periodic)


def exact_result(model: Model, mu: complex, effort: str) -> ExactResult | None:
    """At this `mu`, whatever the model's own, if there is a result within one of the `EFFORTS`."""
    try:
        return None if objection(model, EFFORTS[effort]) else solve(model).at(mu)
    except InputError:  # a zero of Z
        return None


@lru_cache(maxsize=1024)
def _solve(lattice: Lattice, mass: float, periodic: bool) -> Solution:
    series = sum_coverings(cheapest_route(lattice), mass)
    baryons = np.array(sorted(series))
    channels = np.array([series[b].values for b in baryons]).T
    values = channels[:-1] * (1.0 if periodic else (-1.0) ** baryons)
    log_scales = np.array([series[b].log_scale for b in baryons])
    # A scale is a sum of logarithms, whose rounding the twin shares and so cannot show.
    floor = 4 * np.finfo(float).eps * (lattice.volume + np.abs(log_scales)) * np.abs(values[0])
    rounding = 10 * np.abs(channels[0] - channels[-1] / TWIN) + floor
    return Solution(lattice, baryons, log_scales, values, rounding)
