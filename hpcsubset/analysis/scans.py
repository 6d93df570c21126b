"""The scans among a set of points, and the figure of each beside its exact curve."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcsubset.analysis.beta.scan import BetaScan
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.figures import (
    AXES,
    COLUMN_WIDTH,
    FORMATS,
    PAGE_WIDTH,
    SYMBOLS,
    draw_band,
    draw_estimates,
    figure,
    lattice_label,
    series_style,
    title,
)
from hpcsubset.analysis.point import MIXED, PointAnalysis
from hpcsubset.analysis.pressure import exact_pressure
from hpcsubset.analysis.tables import SAMPLING, SHOWN
from hpcsubset.analysis.warnings import is_resolved
from hpcsubset.exact.frontier import cheapest_route
from hpcsubset.exact.solver import QUICK_COST, SOLVED, exact_result
from hpcsubset.inputs.values import rounded
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import MAX_MASS, MAX_MU, PARAMETERS

_PARTNERS = {"density": "phase_quenched_density", "polyakov": "anti_polyakov"}  # in one panel
_PANELS = [name for name in (*SHOWN[1:], "sign") if name not in _PARTNERS.values()]
_CURVES = (*SOLVED, "pressure")
_GREY = "0.45"
_QUENCHED: dict[str, Any] = {
    "color": _GREY,
    "marker": "d",
    "linestyle": ":",
    "label": "phase-quenched density",
}
_UNRESOLVED: dict[str, Any] = {"color": _GREY, "linestyle": "none", "clip_on": False}
_UPPER_LIMIT = 2  # in standard errors
_DASHES = {"linestyle": "none", "marker": "_", "markersize": 12}
_SMALL_SIGN = 0.05  # below which a linear axis hides it
_CURVE_POINTS = 301
_MASS_POINTS = _BAND_POINTS = 41
_MASS_COST = QUICK_COST / 3  # of all their solutions together


class Scan(NamedTuple):
    """Points that differ in one parameter, and perhaps in their subsets and ensembles."""

    axis: str
    results: list[PointAnalysis]
    pooled: BetaScan | None = None  # which gives a band through the points
    further: Sequence[float] = ()  # places that the band is to reach

    @property
    def parameter(self) -> str:
        return self.axis.removeprefix("imaginary_")

    def place(self, result: PointAnalysis) -> float:
        """On the horizontal axis, where lattices stand in the order of their size."""
        if self.axis == "lattice":
            return self.lattices().index(result.model.lattice)
        value = getattr(result.model, self.parameter)
        return float(value.real + value.imag)

    def length(self) -> int:
        return len({rounded(self.place(result)) for result in self.results})

    def lattices(self) -> list[Lattice]:
        found = {result.model.lattice for result in self.results}
        return sorted(found, key=lambda lattice: (lattice.volume, lattice.extents))

    def by(self, parameter: str) -> dict[object, list[PointAnalysis]]:
        series = defaultdict(list)
        for result in sorted(self.results, key=lambda each: each.model.subset.most_members):
            series[result.parameters[parameter]].append(result)
        return series

    def parameters(self) -> dict[str, object]:
        """Those that all its points share."""
        mixed = {name: MIXED for name in SAMPLING if len(self.by(name)) > 1}
        shared = self.results[0].parameters | mixed
        del shared[self.parameter]
        return shared


def find_scans(results: Sequence[PointAnalysis]) -> list[Scan]:
    """A point that belongs to no scan is drawn against mu, where it may have an exact curve."""
    groups: dict[Hashable, Scan] = {}
    for axis, result in product(AXES, results):
        scan, mu = Scan(axis, []), result.model.mu
        if (axis == "mu" and mu.imag) or (axis == "imaginary_mu" and mu.real):
            continue
        fixed = (name for name in PARAMETERS if name not in (scan.parameter, *SAMPLING))
        key = axis, *(rounded(getattr(result.model, name)) for name in fixed)
        groups.setdefault(key, scan).results.append(result)
    scans = list(groups.values())
    for parameter in reversed(SAMPLING):
        scans = [part for scan in scans for part in _split(scan, parameter)]
    scanned = {id(result) for scan in scans if scan.length() > 1 for result in scan.results}

    def is_lone_point(scan: Scan) -> bool:
        point = scan.results[0]
        axis = "imaginary_mu" if point.model.mu.imag else "mu"
        return scan.axis == axis and id(point) not in scanned

    scans = [scan for scan in scans if scan.length() > 1 or is_lone_point(scan)]
    return sorted(scans, key=Scan.length, reverse=True)


def _split(scan: Scan, parameter: str) -> list[Scan]:
    """A subset or ensemble that covers the whole scan gets its own figure. All others share one."""
    parts = (Scan(scan.axis, each) for each in scan.by(parameter).values())
    whole = [part.results for part in parts if part.length() == scan.length()]
    taken = {id(result) for results in whole for result in results}
    rest = [result for result in scan.results if id(result) not in taken]
    return [Scan(scan.axis, results) for results in (*whole, rest) if results]


def draw_scan(scan: Scan, stem: Path, exact: str, formats: Sequence[str] = FORMATS) -> None:
    results = scan.results
    varying = {name for r in results for name, each in r.observables.items() if each.varies}
    if all(result.model.mu.real == 0 for result in results):  # every weight is positive
        varying.discard("sign")
    names = [name for name in _PANELS if name in varying]
    if len(results) == 1 and not scan.pooled:  # a lone point says something only beside a curve
        names = [name for name in names if name in _CURVES]
    names = names or ["sign"]
    reweighted = {name: _reweighted(scan, name) for name in names}
    places = [*map(scan.place, results), *(x for each in reweighted.values() for x in each)]
    places += scan.further
    margin = 0.04 * (max(places) - min(places)) or 0.3
    ends = min(places) - margin, max(places) + margin
    curves = _exact_curves(scan, ends, exact)
    across = 2 if len(names) == 4 else min(len(names), 3)
    down = math.ceil(len(names) / across)
    width = PAGE_WIDTH if across > 1 else COLUMN_WIDTH
    with figure(stem, width, 0.5 + 2.1 * down, formats) as canvas:
        for place, name in enumerate(names, 1):
            axes = canvas.add_subplot(down, across, place)
            if curve := curves.get(name):
                line: dict[str, Any] = {} if scan.parameter in ("mu", "mass") else _DASHES
                axes.plot(*zip(*curve.items(), strict=True), "k", lw=0.8, label="exact", **line)
            if reweighted[name]:
                style = series_style(4, marker=".", label=r"reweighted in $\mu$")
                draw_estimates(axes, reweighted[name], **style)
            if scan.pooled:
                grid = np.linspace(min(places), max(places), _BAND_POINTS).tolist()
                band = {beta: scan.pooled.resolved(name, beta) for beta in grid}
                draw_band(axes, band, color=_GREY, label=r"reweighted in $\beta$")
            _measured(axes, scan, name)
            axes.set(xlabel=f"${AXES[scan.axis]}$", xlim=ends)
            if scan.axis == "lattice":
                lattices = [lattice_label(each) for each in scan.lattices()]
                axes.set_xticks(
                    range(len(lattices)), lattices, rotation=45 if len(lattices) > 4 else 0
                )
            else:
                axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        _legend(canvas, scan, across)
        canvas.suptitle(title(scan.parameters()), wrap=True)


def _legend(canvas: Figure, scan: Scan, across: int) -> None:
    subsets = scan.by("subset")
    entries = {
        f"subset {text}" if text in subsets else text: handle
        for axes in canvas.axes
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if len(entries) < 2:
        return
    if (panels := len(canvas.axes)) % across:  # the last row has room
        room = canvas.add_subplot(panels // across + 1, across, panels + 1)
        room.set_axis_off()
        room.legend(entries.values(), entries, loc="center left").set_in_layout(False)
    else:
        canvas.legend(entries.values(), entries, loc="outside lower center", ncols=across)


def _exact_curves(
    scan: Scan, ends: tuple[float, float], effort: str
) -> dict[str, dict[float, float]]:
    """At the scan's own points, and between them as densely as the time for solving allows."""
    first = scan.results[0].model
    models = {scan.place(result): result.model for result in scan.results}
    if scan.parameter == "mu":
        unit = 1 if scan.axis == "mu" else 1j
        models |= {x: replace(first, mu=unit * x) for x in _grid(ends, MAX_MU, _CURVE_POINTS)}
    if scan.axis == "mass":  # each mass needs a solution of its own
        count = min(_MASS_POINTS, int(_MASS_COST / cheapest_route(first.lattice).cost))
        if count > len(models):
            models = {mass: replace(first, mass=mass) for mass in _grid(ends, MAX_MASS, count)}
    curves: dict[str, dict[float, float]] = {name: {} for name in _CURVES}
    for x, model in sorted(models.items()):
        result, pressure = exact_result(model, model.mu, effort), exact_pressure(model, effort)
        for name in SOLVED:
            curves[name][x] = getattr(result, name) if result else math.nan
        curves["pressure"][x] = math.nan if pressure is None else pressure
    return {name: curve for name, curve in curves.items() if np.isfinite([*curve.values()]).any()}


def _grid(ends: tuple[float, float], limit: float, count: int) -> list[float]:
    return [float(x) for x in np.linspace(max(ends[0], -limit), min(ends[1], limit), count)]


def _reweighted(scan: Scan, name: str) -> dict[float, Estimate]:
    """At each mu without a run of its own, the most precise of the reweighted densities."""
    if (scan.axis, name) not in (("mu", "density"), ("imaginary_mu", "imaginary_density")):
        return {}
    own = set(map(scan.place, scan.results))
    found = [
        (mu.real + mu.imag, density)
        for result in scan.results
        if result.neighbours and result.neighbours.observable == name
        for mu, density in result.neighbours.densities.items()
        if density.error is not None and mu.real + mu.imag not in own
    ]
    return dict(sorted(found, key=lambda pair: -(pair[1].error or 0.0)))


def _is_unresolved(result: PointAnalysis) -> bool:
    sign = result.observables["sign"]
    return sign.error is not None and not is_resolved(sign)


def _measured(axes: Axes, scan: Scan, name: str) -> None:
    """One series for each subset, without the points whose sign is not resolved."""

    def data(name: str, results: Sequence[PointAnalysis]) -> dict[float, Estimate]:
        ordered = sorted(results, key=scan.place)
        return {scan.place(r): r.observables[name] for r in ordered if name in r.observables}

    has_two_loops = name == "polyakov" and not any(r.model.mu.imag for r in scan.results)
    series = scan.by("subset")
    for index, (subset, results) in enumerate(series.items()):
        resolved = [result for result in results if not _is_unresolved(result)]
        style = series_style(index, mew=0.8)
        label = subset if len(series) > 1 else "measured"
        draw_estimates(axes, data(name, resolved), label=label, **style)
        if has_two_loops:
            draw_estimates(axes, data(_PARTNERS[name], resolved), mfc="white", **style)
    axes.set_ylabel(SYMBOLS[name])
    if has_two_loops:
        axes.set_ylabel("Polyakov loops")
        axes.plot([], [], "ko", label=f"filled: {SYMBOLS[name]}")
        axes.plot([], [], "ko", mfc="white", mew=0.8, label=f"open: {SYMBOLS[_PARTNERS[name]]}")
    if name == "density" and (quenched := data(_PARTNERS[name], scan.results)):
        draw_estimates(axes, quenched, zorder=1, **_QUENCHED)  # it needs no sign
    unresolved = data("sign", list(filter(_is_unresolved, scan.results)))
    if name == "sign":
        _sign_axis(axes, data("sign", scan.results), unresolved)
    elif unresolved:
        edge: dict[str, Any] = _UNRESOLVED | {
            "marker": "x",
            "transform": axes.get_xaxis_transform(),
        }
        axes.plot([*unresolved], [0.03] * len(unresolved), label="sign not resolved", **edge)


def _sign_axis(axes: Axes, signs: dict[float, Estimate], unresolved: dict[float, Estimate]) -> None:
    """Draws the limits of the unresolved signs, and takes a scale that hides no point."""
    limits = {
        x: max(r.value or 0, 0) + _UPPER_LIMIT * (r.error or 0) for x, r in unresolved.items()
    }
    if limits:
        label = f"upper limit ({_UPPER_LIMIT} errors)"
        axes.plot(
            [*limits], [*limits.values()], marker=r"$\downarrow$", ms=7, label=label, **_UNRESOLVED
        )
    lowest = min(limits.get(x, (r.value or 0) - (r.error or 0)) for x, r in signs.items())
    if 0 < lowest < _SMALL_SIGN:
        axes.set_yscale("log")
    else:
        axes.update_datalim([(0, 0), (0, 1)], updatex=False)
