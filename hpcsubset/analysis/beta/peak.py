"""Where an observable changes fastest with beta, and the nearest zero of Z in complex beta.

A denominator that is compatible with zero makes a peak of any height, and so does the end of the
sampled range. So a maximum counts as a peak only if it falls off on both sides, by more than its
noise, before the sign or the overlap gives out.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from hpcsubset.analysis.beta.pool import Pool
from hpcsubset.analysis.beta.scan import sign_at, width_at
from hpcsubset.analysis.cumulants import tilted
from hpcsubset.analysis.estimates import ByChain, Estimate, Fluctuations
from hpcsubset.analysis.observables import gathered
from hpcsubset.analysis.warnings import is_resolved
from hpcsubset.physics.su3 import Reals

_SPACING = 0.3  # of the grid, in units of `width_at`
_BEYOND = 3  # the places of the grid that lie past the outermost runs
NOISE = 2  # errors within which a value may lie
_NEWTON_STEPS = 50
SURE = 4  # errors, for what was searched for: pure noise passes 3 too often


class Place(NamedTuple):
    """One of a pool's grid in beta."""

    beta: float
    sign: Estimate
    lacking: int  # as in `Pool.lacking`

    @property
    def is_usable(self) -> bool:
        return is_resolved(self.sign) and not self.lacking


def grid(pool: Pool) -> list[Place]:
    """Ascending, and fine enough to show every peak."""
    betas = [float(pool.betas[0])]
    for _ in range(_BEYOND):
        betas.insert(0, betas[0] - _SPACING * width_at(pool, betas[0]))
    while betas[-_BEYOND - 1] < pool.betas[-1]:
        step = _SPACING * width_at(pool, betas[-1])
        is_before_end = betas[-1] < pool.betas[-1] < betas[-1] + step
        betas.append(float(pool.betas[-1]) if is_before_end else betas[-1] + step)
    is_one = all(np.allclose(signs, 1) for signs in pool.signs.values())
    series = (partial(sign_at, pool, beta) for beta in betas)
    signs = [Estimate(1.0, 0.0) if is_one else each().estimate(each) for each in series]
    return [
        Place(beta, sign, pool.lacking(beta, with_sign=is_resolved(sign)))
        for beta, sign in zip(betas, signs, strict=True)
    ]


class Maximum(NamedTuple):
    """The highest point that is known of a slope, within the range of a pool's runs."""

    beta: float
    height: Estimate
    open_sides: tuple[int, ...]  # -1 and +1, where it is not known to fall off
    edge: int  # -1 or +1 if it lies at the lowest or highest run, which is an open side, or else 0

    @property
    def is_peak(self) -> bool:
        return not self.open_sides

    @property
    def least_height(self) -> float:
        return least(self.height)


def least(height: Estimate) -> float:
    return (height.value or 0) - NOISE * (math.inf if height.error is None else height.error)


class Slope:
    """d<O> / d beta of one column, turned so that it is positive where it is largest."""

    def __init__(self, pool: Pool, column: str, places: Sequence[Place]) -> None:
        self.pool, self.places = pool, places
        self._column: ByChain = gathered(pool.points, column)
        self._sums = pool.weighted(self._column)
        self._way = 1.0
        if column != "plaquette":  # whose slope is a variance, and negative only by noise
            slopes = [self.derivative(place.beta, 0) for place in places if place.is_usable]
            self._way = math.copysign(1, sum(slopes))

    def derivative(self, beta: float, order: int) -> float:
        """Of the slope itself."""
        return float(self._way * self._expansion(beta, order + 1)[-1] @ self._sums)

    def fluctuations(self, beta: float, order: int = 0) -> Fluctuations:
        """Of that derivative."""
        units = self._way * self._expansion(beta, order + 1)
        means = self._way * units @ self._sums
        binomials = [math.comb(order + 1, k) for k in range(order + 2)]
        by_sign = -(binomials * means) @ units[::-1]
        terms = (units[-1], self._column), (by_sign, self.pool.signs)
        return self.pool.fluctuations(float(self._way * means[-1]), *terms)

    def position(self, beta: float) -> Fluctuations:
        """Of the maximum that lies at this beta."""
        curvature = self.derivative(beta, 2)
        return Fluctuations.of_function(beta, [(-1 / curvature, self.fluctuations(beta, 1))])

    def drop(self, height: Fluctuations, beta: float) -> Fluctuations:
        """From this height to the slope at this beta."""
        there = self.fluctuations(beta)
        return Fluctuations.of_function(height.value - there.value, [(1, height), (-1, there)])

    @cached_property
    def heights(self) -> dict[int, Estimate]:
        """At the usable places, by their numbers."""
        usable = ((n, place) for n, place in enumerate(self.places) if place.is_usable)
        series = {number: partial(self.fluctuations, place.beta) for number, place in usable}
        return {number: each().estimate(each) for number, each in series.items()}

    @cached_property
    def inside(self) -> set[int]:
        """The usable places between the runs. Beyond them, a missing tail feigns a fall."""
        low, high = self.pool.betas[[0, -1]]
        return {number for number in self.heights if low <= self.places[number].beta <= high}

    @cached_property
    def maximum(self) -> Maximum | None:
        """None if no place in the range is usable."""
        if not (inside := self.inside):
            return None
        top = max(inside, key=lambda number: least(self.heights[number]))
        side = 1 if self.derivative(self.places[top].beta, 1) > 0 else -1
        while top + side in inside and side * self.derivative(self.places[top + side].beta, 1) > 0:
            top += side
        beta, edge = self.places[top].beta, 0
        if top + side in inside:
            beta = brentq(self.derivative, beta, self.places[top + side].beta, args=(1,))
        elif beta == self.pool.betas[-1 if side > 0 else 0]:
            edge = side
        height = self.fluctuations(beta)
        is_open = {way: not self._falls_off(beta, height, top, way) for way in (-1, 1)}
        is_open[side] |= top + side not in inside
        return Maximum(beta, height.estimate(), tuple(w for w in is_open if is_open[w]), edge)

    def _falls_off(self, beta: float, height: Fluctuations, top: int, side: int) -> bool:
        """Whether, on this side of the maximum, a drop or a descent is resolved."""
        if not is_resolved(sign_of_half(self.pool, beta, side).estimate(), SURE):
            return False
        for number in takewhile(self.inside.__contains__, count(top, side)):
            there = self.places[number].beta
            if side * (there - beta) > 0 and (drop := self.drop(height, there)).value > 0:
                if is_resolved(drop.estimate()):
                    return True
                descent = self.fluctuations(there, 1)
                if side * descent.value < 0 and is_resolved(descent.estimate()):
                    return True
        return False

    def _expansion(self, beta: float, order: int) -> Reals:
        """The derivatives in beta, from 0 to this order, of each cell's weight over Z."""
        return tilted(self.pool.weights(beta), self.pool.energies, self.pool.sign_sums, order)


def sign_of_half(pool: Pool, beta: float, side: int) -> Fluctuations:
    """The mean sign of the steps whose plaquette lies on this side of the full theory's mean.

    At a peak they are one of the two phases, and noise in their sign would feign its weight.
    """
    weights = pool.weights(beta)
    weights *= side * pool.centred(weights) > 0
    units = weights / (weights @ pool.step_sums or math.nan)
    value = float(units @ pool.sign_sums)
    return pool.fluctuations(value, (units, pool.signs), (-value * units, None))


def fisher_zero(pool: Pool, beta: float, variance: float) -> tuple[Estimate, Estimate] | None:
    """The two parts of the zero next to a peak, where the energy has this variance.

    Two phases of equal weight have theirs at pi / (2 sigma) above the peak, and Newton's method
    starts there. Far from the axis Z drowns in its noise, which has zeros of its own. So the
    slope of Z must be resolved at the zero.
    """
    zero = complex(beta, math.pi / (2 * math.sqrt(variance)))
    reach = zero.imag
    for _ in range(_NEWTON_STEPS):
        terms = pool.weights(zero) * pool.sign_sums
        mean = np.abs(terms) @ pool.energies / np.abs(terms).sum()
        slope = terms @ (pool.energies - mean)
        step = terms.sum() / slope
        zero -= step * min(1, reach / 4 / abs(step)) if step else 0
        if abs(step) < 1e-9 * reach:
            break
    else:
        return None
    zero = complex(zero.real, abs(zero.imag))
    weights = pool.weights(zero)
    energies = pool.centred(np.abs(weights))
    slope = weights * energies @ pool.sign_sums
    shift = -weights / slope  # of the zero, by a step of sign 1
    terms = (-(shift * energies).real, pool.signs), (-pool.weights(zero.real), None)
    if pool.lacking(zero.real, with_sign=True) or not is_resolved(
        pool.fluctuations(1.0, *terms).estimate(), SURE
    ):
        return None
    real = pool.fluctuations(zero.real, (shift.real, pool.signs))
    return real.estimate(), pool.fluctuations(zero.imag, (shift.imag, pool.signs)).estimate()
