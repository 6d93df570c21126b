"""Minimise the ratio from one start by L-BFGS, in a way that can be cut off at any evaluation.

A leg is one call of scipy's minimiser, in coordinates around the best field so far. The minimiser's
state cannot be saved, but it follows from the values that it was given. So a leg keeps those on a
tape, and a resume plays them back.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, minimize

from hpcsubset.physics import su3
from hpcsubset.physics.su3 import Links, Reals, reunitarise
from hpcsubset.search.objective import Objective
from hpcsubset.search.state import Descent, Leg, Ratio

LEG_EVALUATIONS = 200
CORRECTIONS = 30  # the steps that L-BFGS remembers
TOLERANCE = 1e-7  # a leg that ends by itself, with a smaller relative gain than this, is the last
_PLATEAU = 0.99  # ratios above this are ranked by their height
_LEAST_UNIT = 1e-290  # whose inverse is still a double


class _LegOverError(Exception):
    """Leaves the minimiser, whose own limit on evaluations is not strict."""


def descend(descent: Descent, objective: Objective, limit: int, count: Callable[[], None]) -> None:
    """Go on until it has converged, or has made `limit` evaluations. Calls `count` after each."""
    while (left := descent.evaluations_left(limit)) > 0:
        leg = descent.leg = descent.leg or Leg(reunitarise(descent.best.links), descent.best.mu)
        length = min(len(leg.tape) + left, LEG_EVALUATIONS)
        descent.converged = _Minimisation(descent, leg, objective, length, count).run()
        descent.leg = None


class _Minimisation:
    """Of one leg. The variables are the coordinates of `su3.exp` and mu / T."""

    def __init__(
        self,
        descent: Descent,
        leg: Leg,
        objective: Objective,
        length: int,
        count: Callable[[], None],
    ) -> None:
        self._descent, self._leg, self._objective = descent, leg, objective
        self._length, self._count = length, count
        self._nt = objective.model.lattice.nt
        self._keys: list[tuple[float, float]] = []  # by which the evaluations are ranked

    def run(self) -> bool:
        """Whether another leg would be useless."""
        start = np.zeros(self._leg.links.size // 9 * 8 + 1)
        start[-1] = self._leg.mu * self._nt
        limits = np.full((2, len(start)), [[-np.inf], [np.inf]])
        limits[:, -1] = np.multiply(self._objective.mu_range, self._nt)
        with suppress(_LegOverError):
            minimize(
                self._evaluate,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(*limits),
                options={"maxcor": CORRECTIONS, "ftol": 1e-13, "gtol": 0.0},
            )
        keys = self._keys
        would_recur = min(keys) == keys[0]
        if len(keys) == self._length:
            return would_recur and self._length == LEG_EVALUATIONS
        (_, first), lowest = keys[0], min(height for _, height in keys)
        return would_recur or not lowest < first - TOLERANCE * abs(first)

    def _evaluate(self, variables: Reals) -> tuple[float, Reals]:
        """arsinh of the height over the leg's first: linear through zero, at any scale."""
        tape, place = self._leg.tape, len(self._keys)
        if place == self._length:
            raise _LegOverError
        links, gradient = su3.exp(variables[:-1], self._leg.links)
        mu = float(np.clip(variables[-1] / self._nt, *self._objective.mu_range))
        if place == len(tape):
            ratio, height, force, dheight_dmu = self._objective.slope(links, mu)
            tape.append(np.hstack([height, ratio, gradient(force), dheight_dmu / self._nt]))
            self._descent.evaluations += 1
            self._count()
        height, value, rounding = tape[place][:3].tolist()
        self._consider(links, mu, Ratio(value, rounding), height)
        if not np.isfinite(tape[place]).all():
            raise _LegOverError
        unit = max(abs(tape[0][0]), _LEAST_UNIT)
        return math.asinh(height / unit), tape[place][3:] / math.hypot(height, unit)

    def _consider(self, links: Links, mu: float, ratio: Ratio, height: float) -> None:
        key = (min(ratio.ceiling, _PLATEAU), height)
        # A leg begins at the best field so far, whose ratio may come out lower by rounding.
        best = self._descent.best
        if key < min(self._keys) if self._keys else ratio.ceiling < best.ratio.ceiling:
            self._descent.best = best._replace(links=links, mu=mu, ratio=ratio)
        self._keys.append(key)
