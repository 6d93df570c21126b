"""The look of every figure, and saving one. Needs no display and leaves matplotlib as it was."""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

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

GREY = "0.45"
DASHES: Sequence[Any] = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))

SYMBOLS = {name: each.symbol for name, each in OBSERVABLES.items()} | {
    "pressure": "pressure $a^dp$"
}
PARAMETER_SYMBOLS = {"mu": r"a\mu", "mass": "am", "beta": r"\beta"}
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


class PaperFigure(Figure):
    """It keeps its style when a user saves it, and shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with _styled():
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=150)
        return image.getvalue()


class Drawing(NamedTuple):
    """A figure that can be laid out for one column of a journal, or for the whole page."""

    stem: str  # of its files in a folder
    draw: Callable[[Figure, bool], None]  # on an empty figure, and whether that is wide

    def made(self, *, is_wide: bool = False) -> Figure:
        with _styled():
            self.draw(canvas := PaperFigure(layout="constrained"), is_wide)
        return canvas

    def save(self, file: Path) -> None:
        """A PDF is for a paper, and a PNG for a screen."""
        file.parent.mkdir(parents=True, exist_ok=True)
        self.made(is_wide=file.suffix == ".png").savefig(file)


def _styled() -> AbstractContextManager[None]:
    return matplotlib.style.context(["default", _STYLE])


@contextmanager
def figure(stem: Path, width: float = COLUMN_WIDTH, height: float = 2.5) -> Iterator[Figure]:
    """An empty figure of a fixed size, which is then saved as `stem` in all formats."""
    with _styled():
        yield (canvas := Figure(figsize=(width, height), layout="constrained"))
        stem.parent.mkdir(parents=True, exist_ok=True)
        for suffix in FORMATS:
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


def draw_crosses(axes: Axes, places: Sequence[float], colour: object, row: int = 0) -> None:
    """Marks on the horizontal axis, for what is not resolved. They set no vertical range."""
    if places:
        style: dict[str, Any] = {"color": colour, "mew": 0.8, "label": "not resolved"}
        axes.margins(y=0.12)
        heights = [0.04 + 0.045 * row] * len(places)
        axes.plot(places, heights, "x", transform=axes.get_xaxis_transform(), scaley=False, **style)


def plain(text: str) -> str:
    """Such as a file's name, which mathtext must leave alone."""
    return text.replace("$", r"\$")


def lattice_label(lattice: object) -> str:
    return "$" + str(lattice).replace("x", r"\times") + "$"


def title(parameters: Mapping[str, Any]) -> str:
    """In mathtext. A scan's `parameters` lack the one that it varies."""
    parts = []
    if lattice := parameters.get("lattice"):
        parts.append(lattice_label(lattice) if "x" in lattice else f"$N_t={lattice}$")
    for name, value in parameters.items():
        if isinstance(value, list):
            parts.append(rf"${PARAMETER_SYMBOLS[name]}={value[1]:g}\,i$")
        elif isinstance(value, float):
            parts.append(f"${PARAMETER_SYMBOLS.get(name, name)}={value:g}$")
    if parameters.get("flavours", 1) > 1:
        parts.append(f"{parameters['flavours']} staggered fields")
    if parameters.get("boundary") == "periodic":
        parts.append("periodic")
    if subset := parameters.get("subset"):
        parts.append(f"{_SUBSETS.get(subset, subset)} subsets")
    if parameters.get("ensemble") == PHASE_QUENCHED.name:
        parts.append(f"{PHASE_QUENCHED} ensemble")
    if "chain" in parameters or "file" in parameters:
        parts.append(plain(f"{parameters.get('file', 'chain')}:{parameters.get('chain', '')}"))
    return ", ".join(parts)
