"""Marks that several figures share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.figures import COLOURS, MARKERS
from hpcsubset.exact import solver
from hpcsubset.physics.model import Model


def series_style(index: int, **changes: Any) -> dict[str, Any]:
    return {"color": COLOURS[index], "marker": MARKERS[index], "linestyle": "none"} | changes


def draw_estimates(
    axes: Axes, estimates: Mapping[float, Estimate], ceiling: float = np.inf, **style: Any
) -> None:
    """Error bars at the keys, which end at `ceiling`. An estimate without a value is left out."""
    known = {x: each for x, each in estimates.items() if each.value is not None}
    values = np.array([each.value for each in known.values()], float)
    errors = np.array([each.error for each in known.values()], float)
    upwards = np.minimum(errors, np.abs(ceiling - values))
    axes.errorbar(list(known), values, (errors, upwards), elinewidth=0.7, **style)


def exact_densities(model: Model, mus: NDArray[np.float64]) -> NDArray[np.float64]:
    solution = solver.solve(model)
    return np.array([solution.at(mu).density for mu in mus.tolist()])


def lattice_label(lattice: object) -> str:
    return "$" + str(lattice).replace("x", r"\times") + "$"
