"""The look of every figure, and saving one. Needs no display and leaves matplotlib as it was."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.observables import OBSERVABLES
from hpcsubset.sampling.ensembles import PHASE_QUENCHED

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
COLUMN_WIDTH = 3.4  # inches, in a two-column journal
PAGE_WIDTH = 7.0
FORMATS = ("png", "pdf")

SYMBOLS = {name: each.symbol for name, each in OBSERVABLES.items()} | {"pressure": "pressure $p$"}
AXES = {
    "mu": r"\mu",
    "imaginary_mu": r"\mathrm{Im}\,\mu",
    "mass": "m",
    "beta": r"\beta",
    "lattice": r"\mathrm{lattice}",
}
_SUBSETS = {"none": "no", "tslice": "T-slice"}

_STYLE: dict[str, Any] = {
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.titlesize": 9,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.use_mathtext": True,
    "errorbar.capsize": 1.5,
    "font.family": "STIXGeneral",
    "font.size": 9,
    "figure.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.dpi": 250,
    "xtick.direction": "in",
    "xtick.top": True,
    "ytick.direction": "in",
    "ytick.right": True,
}


@contextmanager
def figure(
    stem: Path, width: float = COLUMN_WIDTH, height: float = 2.5, formats: Sequence[str] = FORMATS
) -> Iterator[Figure]:
    """An empty figure to draw on, which is then saved as `stem` with each of the suffixes."""
    with matplotlib.style.context(["default", _STYLE]):
        canvas = Figure(figsize=(width, height), layout="constrained")
        yield canvas
        stem.parent.mkdir(parents=True, exist_ok=True)
        for suffix in formats:
            canvas.savefig(f"{stem}.{suffix}")
            canvas.set_layout_engine("none")  # one layout serves all formats, and it is slow


def series_style(index: int, **changes: Any) -> dict[str, Any]:
    rounds, place = divmod(index, len(COLOURS))
    marker = MARKERS[(place + rounds) % len(MARKERS)]
    return {"color": COLOURS[place], "marker": marker, "linestyle": "none"} | changes


def draw_estimates(
    axes: Axes, estimates: Mapping[float, Estimate], ceiling: float = np.inf, **style: Any
) -> None:
    """Error bars at the keys, which end at `ceiling`. An estimate without a value is left out."""
    known = {x: each for x, each in estimates.items() if each.value is not None}
    values = np.array([each.value for each in known.values()], float)
    errors = np.array([each.error for each in known.values()], float)
    upwards = np.minimum(errors, np.abs(ceiling - values))
    axes.errorbar(list(known), values, (errors, upwards), elinewidth=0.7, **style)


def draw_band(axes: Axes, estimates: Mapping[float, Estimate], **style: Any) -> None:
    """A line with its error, broken where an estimate has no value."""
    places = sorted(estimates)
    values, errors = np.array([(estimates[x].value, estimates[x].error) for x in places], float).T
    if np.isfinite(values).any():
        (line,) = axes.plot(places, values, lw=0.8, **style)
        ends = values - errors, values + errors
        axes.fill_between(places, *ends, color=line.get_color(), alpha=0.25, lw=0)


def lattice_label(lattice: object) -> str:
    return "$" + str(lattice).replace("x", r"\times") + "$"


def title(parameters: Mapping[str, Any]) -> str:
    """In mathtext. A scan's `parameters` lack the one that it varies."""
    parts = []
    if lattice := parameters.get("lattice"):
        parts.append(lattice_label(lattice) if "x" in lattice else f"$N_t={lattice}$")
    for name, value in parameters.items():
        if isinstance(value, list):
            parts.append(rf"${AXES[name]}={value[1]:g}\,i$")
        elif isinstance(value, float):
            parts.append(f"${AXES.get(name, name)}={value:g}$")
    if parameters.get("flavours", 1) > 1:
        parts.append(f"$N_f={parameters['flavours']}$")
    if parameters.get("boundary") == "periodic":
        parts.append("periodic")
    if subset := parameters.get("subset"):
        parts.append(f"{_SUBSETS.get(subset, subset)} subsets")
    if parameters.get("ensemble") == PHASE_QUENCHED.name:
        parts.append(f"reweighted from {PHASE_QUENCHED}")
    return ", ".join(parts)
