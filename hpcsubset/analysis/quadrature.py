"""Integrals of an odd function that is known with errors on any grid, and perhaps its slope too.

Each interval is a regression on the points around it, by a Gaussian process. Its kernel has poles
near the axis, as a density has at the zeros of Z, and there may be a jump that no point resolves.
The poles' distance, the size of the function and the place of a jump are unknown, so the result is
a mean over them, by their likelihoods. Two close points then count as one with more steps.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from hpcsubset.physics.su3 import Reals

_Mask = NDArray[np.bool_]

_REACH = 6  # intervals on either side, if they are at least half as wide as the one in question
_MOST_POINTS = 10  # on one side
_LENGTHS = 2.0 ** np.arange(0, 3.1, 0.75)  # the poles' distance, in units of the interval
_SIZES = 2.0 ** np.arange(-9, 5.1, 2)  # in units of the range of the values
_LEAST_SIZE = 10  # in units of the noise: a smaller prior would flatten a weak signal, and bias it
_JUMPS = ((0, 1), (-1, 1), (0, 2), (-1, 0), (1, 2))  # where one may lie, if the interval is (0, 1)
_JUMP_PLACES = (0.211, 0.789)  # within the interval, with the mean and variance of any place
_JUMP_CHANCE = 0.03  # of each of these, before the data are seen
_STEEPEST = 10  # the slope within a jump, in the same units
_JITTER = 1e-11  # of the prior variance, added to the noise


class Data(NamedTuple):
    """On a grid that ascends from 0. The errors are independent, and an unknown slope is NaN."""

    grid: Reals
    values: Reals
    errors: Reals
    slopes: Reals
    slope_errors: Reals


class Rule(NamedTuple):
    """The integral over one interval is `of_values @ values + of_slopes @ slopes`."""

    of_values: Reals
    of_slopes: Reals
    error: float  # that the grid causes


def quadrature(data: Data, *, rises: bool) -> list[Rule]:
    """For each interval. `rises` says that the function is known to be monotonic."""
    rules = [_regression(data, start) for start in range(len(data.grid) - 1)]
    return [_bracketed(data, start, rule) for start, rule in enumerate(rules)] if rises else rules


def _bracketed(data: Data, start: int, rule: Rule) -> Rule:
    """The mean of a monotonic function lies between its two ends, which is a second estimate."""
    ends, trapezoid = [start, start + 1], np.zeros(len(data.grid))
    trapezoid[ends] = np.ptp(data.grid[ends]) / 2
    error = trapezoid[start] * np.ptp(data.values[ends]) / 3**0.5
    variance = error**2 + trapezoid**2 @ data.errors**2
    share = variance / (variance + rule.error**2 or 1)  # of the regression
    of_values = share * rule.of_values + (1 - share) * trapezoid
    return Rule(of_values, share * rule.of_slopes, float(np.sqrt(share) * rule.error))


def _regression(data: Data, start: int) -> Rule:
    low, width = data.grid[start], data.grid[start + 1] - data.grid[start]
    below = _neighbours(data.grid, start, -1, width)
    window = np.array([*below[::-1], *_neighbours(data.grid, start + 1, 1, width)])
    points, sloped = window[window > 0], window[np.isfinite(data.slopes[window])]
    places = np.append(data.grid[points], data.grid[sloped]) / width
    is_slope = np.arange(len(places)) >= len(points)
    known = np.append(data.values[points], width * data.slopes[sloped])
    noise = np.append(data.errors[points], width * data.slope_errors[sloped])
    unit = max(np.ptp(data.values[window]), *noise) or 1.0
    weights, error = _kriging(places, is_slope, known / unit, noise / unit, low / width, 0 in below)
    of_values, of_slopes = np.zeros((2, len(data.grid)))
    of_values[points], of_slopes[sloped] = width * weights[~is_slope], width**2 * weights[is_slope]
    return Rule(of_values, of_slopes, float(width * unit * error))


def _neighbours(edges: Reals, start: int, way: int, width: float) -> list[int]:
    """From one end of an interval outwards. A cluster of points is thinned."""
    found, last, reached = [start], edges[start], 0
    while reached < _REACH and 0 <= found[-1] + way < len(edges):
        found.append(found[-1] + way)
        if abs(edges[found[-1]] - last) >= width / 2:
            last, reached = edges[found[-1]], reached + 1
    kept = np.linspace(0, len(found) - 1, min(len(found), _MOST_POINTS)).round().astype(int)
    return [found[k] for k in kept]


def _kriging(
    places: Reals, is_slope: _Mask, known: Reals, noise: Reals, low: float, is_odd: bool
) -> tuple[Reals, float]:
    """The weights for the integral from `low` to `low + 1`, and the part of its error that remains
    without noise. Near the origin the kernel `is_odd`. A straight line is left free."""
    origin = 0 if is_odd else low + 1 / 2
    x, ends = places - origin, np.array([low, low + 1]) - origin
    powers = np.array([1] if is_odd else [0, 1])
    slopes = powers * x[:, None] ** np.maximum(powers - 1, 0)
    trend = np.where(is_slope[:, None], slopes, x[:, None] ** powers)
    trend_integral = np.diff(ends[:, None] ** (powers + 1), axis=0)[0] / (powers + 1)

    parts = [_covariances(x, is_slope, ends, 1)]
    parts += [_covariances(x, is_slope, ends, -1)] * is_odd
    smooth = [first - sum(rest) for first, *rest in zip(*parts, strict=True)]
    smooth[0] = smooth[0] + _JITTER * np.eye(len(x))
    regions = [(0, 0, 0), *((max(a, -low), b, t) for a, b in _JUMPS for t in _JUMP_PLACES)]
    rough = zip(*(_jump(places - low, is_slope, *region) for region in regions), strict=True)
    squares = _SIZES**2 + (_LEAST_SIZE * np.median(noise)) ** 2
    among, towards, prior = (  # each with the axes jump, size and length
        np.multiply.outer(squares, own) + np.array(more)[:, None, None]
        for own, more in zip(smooth, rough, strict=True)
    )
    count, free = trend.shape
    system = np.zeros((*prior.shape, count + free, count + free))
    system[..., :count, :count] = among + np.diag(noise**2)
    system[..., :count, count:], system[..., count:, :count] = trend, trend.T
    sides = np.zeros((*system.shape[:-1], 2))
    sides[..., :count, 0], sides[..., count:, 0] = towards, trend_integral
    sides[..., :count, 1] = known
    solved = np.linalg.solve(system, sides)
    weights, misfit = solved[..., :count, 0], solved[..., :count, 1] @ known
    logs = -(misfit + np.linalg.slogdet(system)[1]) / 2
    logs[1:] += np.log(_JUMP_CHANCE / len(_JUMP_PLACES))
    chances, variances = softmax(logs), prior - np.sum(solved[..., 0] * sides[..., 0], axis=-1)
    mean = np.tensordot(chances, weights, 3)
    spread = np.maximum(variances - weights**2 @ noise**2, 0) + ((weights - mean) @ known) ** 2
    return mean, float(np.sqrt(np.sum(chances * spread)))


def _jump(
    x: Reals, is_slope: _Mask, first: float, last: float, place: float
) -> tuple[Reals, Reals, float]:
    """As `_covariances`, for a random walk from `first` to `last`, and the integral from 0 to 1.

    There it makes its whole change at one `place`, so a small change leaves a small error.
    """
    walked = np.where(is_slope, 0, np.clip(x, first, last) - first)
    is_steep = is_slope * (first - 1e-9 <= x) * (x <= last + 1e-9) * (first < last)
    among = np.minimum.outer(walked, walked) + np.diag(_STEEPEST**2 * is_steep)
    ends, shares = np.clip([0, 1], first, last) - first, np.array([place, 1 - place])
    return (
        among,
        np.minimum.outer(walked, ends) @ shares,
        shares @ np.minimum.outer(ends, ends) @ shares,
    )


def _covariances(x: Reals, is_slope: _Mask, ends: Reals, mirror: int) -> tuple[Reals, ...]:
    """For each of the lengths, and the kernel 1 / (1 + u^2) with u = (x - mirror * y) / length:
    among the data, between them and the integral, and of the integral with itself."""
    lengths = _LENGTHS[:, None, None]

    def derivative(order: int, gaps: Reals) -> Reals:
        """Of the kernel. The orders -1 and -2 are its integrals."""
        u = gaps / lengths
        if order < 0:
            once, twice = np.arctan(u), u * np.arctan(u) - np.log1p(u**2) / 2
            return np.asarray((once if order == -1 else twice) * lengths**-order)
        top = (1, -2 * u, 6 * u**2 - 2)[order]
        return np.asarray(top / (1 + u**2) ** (order + 1) / lengths**order)

    gaps, orders = x[:, None] - mirror * x, is_slope[:, None].astype(int) + is_slope
    among = np.choose(orders, [derivative(order, gaps) for order in range(3)])
    among *= np.where(is_slope, -mirror, 1)
    gaps = x[:, None] - mirror * ends
    towards = np.where(is_slope[:, None], derivative(0, gaps), derivative(-1, gaps)) @ [1, -1]
    prior = derivative(-2, ends[:, None] - mirror * ends) @ [1, -1] @ [-1, 1]
    return among, mirror * towards, mirror * prior
