"""The figure of the transition line, beside the susceptibilities whose peaks define it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import CubicSpline

from hpcsubset.analysis.beta.line import ROBERGE_WEISS, Line, find_lines, mu_squared
from hpcsubset.analysis.beta.transition import Transition
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.display.names import rank
from hpcsubset.display.style import (
    COLUMN_WIDTH,
    DASHES,
    GREY,
    PAGE_WIDTH,
    SYMBOLS,
    Drawing,
    draw_band,
    draw_crosses,
    draw_estimates,
    series_style,
    title,
)

_LARGEST_ERROR = 0.25  # relative, of a susceptibility that is drawn
_FLOOR = 0.3  # of the height of a peak: the part above it sets the range of beta
_FINER = 4  # places of a curve, per place of its grid


def line_drawing(transitions: Sequence[Transition]) -> Drawing:
    return Drawing("transition", partial(_draw, transitions))


def _draw(transitions: Sequence[Transition], canvas: Figure, is_wide: bool) -> None:
    lines = find_lines(sorted(transitions, key=rank))
    shared = {
        n: x for n, x in lines[0].parameters.items() if all(e.parameters[n] == x for e in lines)
    }
    canvas.set_size_inches((PAGE_WIDTH, 2.9) if is_wide else (COLUMN_WIDTH, 4.9))
    left, right = (
        canvas.subplots(1, 2)
        if is_wide
        else (each.subplots() for each in np.ravel(np.array(canvas.subfigures(2))))
    )
    for index, line in enumerate(lines):
        name = title({n: x for n, x in line.parameters.items() if n not in shared})
        _draw_peaks(left, line, index, name)
        _draw_susceptibilities(right, line, DASHES[index % len(DASHES)], name)
    _name_sides(left)
    left.set(xlabel=r"$(\mu/T)^2$", ylabel=r"$\beta_c$")
    right.set(xlabel=r"$\beta$", ylabel=SYMBOLS["plaquette_susceptibility"])
    _frame_peaks(right, transitions)
    for axes in (left, right):
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    if entries := len(left.get_legend_handles_labels()[0]):  # between the points and the crosses
        low, high = left.get_ylim()
        left.set_ylim(bottom=low - 0.09 * (high - low) * entries)
        legend: dict[str, Any] = {"loc": (0.02, 0.07), "fontsize": 8 if is_wide else 7}
        box: dict[str, Any] = {"frameon": True, "edgecolor": "none", "framealpha": 1}
        left.legend(handlelength=1.4, borderpad=0.1, labelspacing=0.2, **legend, **box)
    if right.get_legend_handles_labels()[0]:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        columns = 1 + len(transitions) // 14
        right.legend(title=r"$\mu/T$", handlelength=1.2, borderaxespad=0.3, ncols=columns, **place)
    canvas.suptitle(title(shared))


def _draw_peaks(axes: Axes, line: Line, index: int, name: str) -> None:
    """A peak with a warning is an open symbol, and a scan without one a cross on the axis."""
    style = series_style(index, markersize=4, mew=0.8)
    for is_doubtful in (False, True):
        own = (each for each in line.transitions if bool(each.warnings) == is_doubtful)
        peaks = {mu_squared(each.model): each.observables["beta_c"] for each in own}
        face = {"mfc": "white"} if is_doubtful else {"label": None if line.fit else name}
        draw_estimates(axes, peaks, zorder=3, **style, **face)
    places = {mu_squared(each.model): each.observables["beta_c"].value for each in line.transitions}
    draw_crosses(axes, [x for x, value in places.items() if value is None], style["color"], index)
    if line.fit:
        fitted = [x for x, value in places.items() if value is not None and x >= ROBERGE_WEISS]
        grid = np.linspace(min(fitted), max(fitted), 60)
        band = dict(zip(grid.tolist(), map(Estimate, *line.fit.band(grid)), strict=True))
        terms = (
            rf"{x}\,(\mu/T)^{2 * k}" if k else str(x) for k, x in enumerate(line.fit.coefficients)
        )
        formula = f"${' + '.join(terms).replace('+ -', '- ')}$"
        draw_band(axes, band, color=style["color"], label=f"{name}: {formula}".removeprefix(": "))


def _name_sides(axes: Axes) -> None:
    if axes.dataLim.xmin < 0 < axes.dataLim.xmax:
        axes.axvline(0, color=GREY, lw=0.5, ls=":")
        axes.margins(y=0.17)
        where: dict[str, Any] = {"xycoords": axes.get_xaxis_transform(), "va": "top", "size": 8}
        for text, side, edge in ((r"imaginary $\mu$", -1, "right"), (r"real $\mu$", 1, "left")):
            offset: dict[str, Any] = {"xytext": (3 * side, 0), "textcoords": "offset points"}
            axes.annotate(text, (0, 0.96), ha=edge, color=GREY, **where, **offset)


def _draw_susceptibilities(axes: Axes, line: Line, dashes: str, name: str) -> None:
    """The colour runs from the most imaginary mu to the largest real one."""
    shades = colormaps["viridis"](np.linspace(0, 0.88, len(line.transitions)))
    for each, colour in zip(line.transitions, shades, strict=True):
        ratio = each.model.lattice.nt * each.model.mu
        text = f"${ratio.imag:.3g}\\,i$" if ratio.imag else f"${ratio.real:.3g}$"
        if curve := _smooth(each):
            draw_band(axes, curve, color=colour, ls=dashes, label=f"{text}, {name}".rstrip(", "))
        found = each.observables
        if (beta := found["beta_c"].value) is not None:
            height = found["plaquette_susceptibility"].value or 0
            axes.errorbar(beta, height, xerr=found["beta_c"].error, fmt="o", ms=2.5, color=colour)


def _smooth(transition: Transition) -> dict[float, Estimate]:
    """Between the places of its grid, along each stretch where it is well known."""
    stretches: list[list[tuple[float, float, float]]] = [[]]
    curve: dict[float, Estimate] = {}
    for beta, each in transition.susceptibility.items():
        if stretches[-1] and beta <= stretches[-1][-1][0]:  # another pool begins
            stretches.append([])
        if each.value and each.error and each.error < _LARGEST_ERROR * each.value:
            stretches[-1].append((beta, each.value, each.error))
        else:
            stretches.append([])
    for stretch in (np.array(each) for each in stretches if len(each) > 1):
        low, high = stretch[[0, -1], 0]
        curve = {beta: each for beta, each in curve.items() if beta < low - 1e-9}
        grid = np.linspace(low, high, _FINER * len(stretch))
        values, errors = CubicSpline(stretch[:, 0], stretch[:, 1:])(grid).T
        curve |= {low - 1e-9: Estimate()} | dict(
            zip(grid, map(Estimate, values, errors), strict=True)
        )
    return curve


def _frame_peaks(axes: Axes, transitions: Sequence[Transition]) -> None:
    """The runs of a survey lie far out, and would leave the peaks narrow."""
    near = [
        beta
        for each in transitions
        if (peak := each.observables["plaquette_susceptibility"].value)
        for beta, found in _smooth(each).items()
        if (found.value or 0) > _FLOOR * peak
    ]
    if near:
        margin = 0.12 * (max(near) - min(near))
        axes.set_xlim(min(near) - margin, max(near) + margin)
    axes.set_ylim(bottom=0)
