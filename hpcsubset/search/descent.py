"""Minimise the ratio from one start by L-BFGS, in a way that can be cut off at any evaluation.

A leg is one call of scipy's minimiser, in the chart around the best field so far. The minimiser's
state cannot be saved, but it follows from the values that it was given. So a leg keeps those on a
tape, and a resume plays them back.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, minimize

from hpcsubset.physics.su3 import Links, reunitarise
from hpcsubset.search.chart import ChartPoint, Reals
from hpcsubset.search.landscape import Landscape
from hpcsubset.search.records import Descent, Ratio

LEG_EVALUATIONS = 200
CORRECTIONS = 30  # the steps that L-BFGS remembers
TOLERANCE = 1e-7  # a leg that ends by itself, with a smaller relative gain than this, is the last
_PLATEAU = 0.99  # ratios above this are ranked by their height
_LEAST_UNIT = 1e-290


class _LegOverError(Exception):
    """Leaves the minimiser, whose own limit on evaluations is not strict."""


def descend(descent: Descent, landscape: Landscape, limit: int, count: Callable[[], None]) -> None:
    """Go on until it has converged, or has made `limit` evaluations. Calls `count` after each."""
    while (left := descent.evaluations_left(limit)) > 0:
        _Leg(descent, landscape, min(left, LEG_EVALUATIONS), count).run()


class _Leg:
    """The variables are the chart's coordinates and mu / T."""

    def __init__(
        self, descent: Descent, landscape: Landscape, length: int, count: Callable[[], None]
    ) -> None:
        self._count = count
        self._descent, self._landscape, self._length = descent, landscape, length
        self._nt = landscape.model.lattice.nt
        self._origin = reunitarise(descent.best.links)
        self._best = descent.best
        self._keys: list[tuple[float, float]] = []  # by which the evaluations are ranked

    def run(self) -> None:
        descent = self._descent
        start = np.zeros(self._origin.size // 9 * 8 + 1)
        start[-1] = descent.best.mu * self._nt
        limits = np.full((2, len(start)), [[-np.inf], [np.inf]])
        limits[:, -1] = np.multiply(self._landscape.mu_range, self._nt)
        with suppress(_LegOverError):
            minimize(
                self._evaluate,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(*limits),
                options={"maxcor": CORRECTIONS, "ftol": 1e-13, "gtol": 0.0},
            )
        (_, first), lowest = self._keys[0], min(height for _, height in self._keys)
        has_gained = lowest < first - TOLERANCE * abs(first)
        would_repeat = self._best is descent.best and self._length == LEG_EVALUATIONS
        descent.converged = would_repeat or (len(self._keys) < self._length and not has_gained)
        descent.best = self._best
        descent.evaluations += len(self._keys)
        descent.tape = []

    def _evaluate(self, variables: Reals) -> tuple[float, Reals]:
        """arsinh of the height over the leg's first: linear through zero, at any scale."""
        tape, place = self._descent.tape, len(self._keys)
        if place == self._length:
            raise _LegOverError
        point = ChartPoint(self._origin, variables[:-1])
        mu = float(np.clip(variables[-1] / self._nt, *self._landscape.mu_range))
        if place == len(tape):
            ratio, height, force, dheight_dmu = self._landscape.slope(point.links, mu)
            tape.append(np.hstack([height, ratio, point.gradient(force), dheight_dmu / self._nt]))
        height, value, rounding = tape[place][:3].tolist()
        self._consider(point.links, mu, Ratio(value, rounding), height)
        if not np.isfinite(tape[place]).all():
            raise _LegOverError
        unit = max(abs(tape[0][0]), _LEAST_UNIT)
        return math.asinh(height / unit), tape[place][3:] / math.hypot(height, unit)

    def _consider(self, links: Links, mu: float, ratio: Ratio, height: float) -> None:
        key = (min(ratio.ceiling, _PLATEAU), height)
        if self._keys and key < min(self._keys):
            self._best = self._best._replace(links=links, mu=mu, ratio=ratio)
        self._keys.append(key)
        self._count()
