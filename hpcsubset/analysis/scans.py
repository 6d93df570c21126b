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
from matplotlib.ticker import MaxNLocator

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.figures import (
    AXES,
    COLUMN_WIDTH,
    PAGE_WIDTH,
    SYMBOLS,
    draw_estimates,
    figure,
    lattice_label,
    series_style,
    title,
)
from hpcsubset.analysis.observables import FIRST_NAMES, NAMES
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.exact.frontier import cheapest_route
from hpcsubset.exact.solver import QUICK_COST, SOLVED, ExactResult, exact_result
from hpcsubset.inputs.values import rounded
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import MAX_MASS, MAX_MU

_SCANNED = (*SOLVED, "plaquette", "polyakov", *NAMES[len(FIRST_NAMES) :], "sign")
_BOTH_LOOPS = r"$\mathrm{tr}\,P/3$ (open), $\mathrm{tr}\,P^\dagger/3$ (filled)"
_MIXED = "mixed"  # stands for the subset of a scan that has several
_DASHES = {"linestyle": "none", "marker": "_", "markersize": 12}
_SMALL_SIGN = 0.05  # below which a linear axis hides it
_CURVE_POINTS = 301
_MASS_POINTS = 41
_MASS_COST = QUICK_COST / 3  # of all their solutions together


class Scan(NamedTuple):
    """Points that differ in one parameter, and perhaps in their subsets."""

    axis: str
    results: list[PointAnalysis]

    def place(self, result: PointAnalysis) -> float:
        """On the horizontal axis, where lattices stand in the order of their size."""
        if self.axis == "lattice":
            return self.lattices().index(result.model.lattice)
        return float(getattr(result.model, self.axis).real)

    def length(self) -> int:
        return len({rounded(result.parameters[self.axis]) for result in self.results})

    def lattices(self) -> list[Lattice]:
        found = {result.model.lattice for result in self.results}
        return sorted(found, key=lambda lattice: (lattice.volume, lattice.extents))

    def by_subset(self) -> dict[str, list[PointAnalysis]]:
        series = defaultdict(list)
        for result in sorted(self.results, key=lambda each: each.model.subset.most_members):
            series[result.model.subset.name].append(result)
        return series

    def parameters(self) -> dict[str, object]:
        """Those that all its points share."""
        shared = self.results[0].parameters | (
            {"subset": _MIXED} if len(self.by_subset()) > 1 else {}
        )
        del shared[self.axis]
        return shared


def find_scans(results: Sequence[PointAnalysis]) -> list[Scan]:
    """A point that belongs to no scan is drawn against mu, where it may have an exact curve."""
    groups: dict[Hashable, Scan] = {}
    for axis, result in product(AXES, results):
        others = (
            rounded(x) for name, x in result.parameters.items() if name not in (axis, "subset")
        )
        groups.setdefault((axis, *others), Scan(axis, [])).results.append(result)
    scans = [part for group in groups.values() for part in _split(group)]
    scanned = {id(result) for scan in scans if scan.length() > 1 for result in scan.results}
    scans = [
        scan
        for scan in scans
        if scan.length() > 1 or (scan.axis == "mu" and id(scan.results[0]) not in scanned)
    ]
    return sorted(scans, key=Scan.length, reverse=True)


def _split(scan: Scan) -> list[Scan]:
    """A subset that covers the whole scan gets its own figure. All others share one."""
    whole = [each for each in scan.by_subset().values() if len(each) == scan.length()]
    taken = {id(result) for results in whole for result in results}
    rest = [result for result in scan.results if id(result) not in taken]
    return [Scan(scan.axis, results) for results in (*whole, rest) if results]


def draw_scan(scan: Scan, stem: Path, exact: str) -> None:
    results = scan.results
    varying = {name for r in results for name, each in r.observables.items() if each.varies}
    names = [name for name in _SCANNED if name in varying]
    if len(results) == 1:  # a lone point says something only beside a curve
        names = [name for name in names if name in SOLVED]
    names = names or ["sign"]
    reweighted = _reweighted(results) if scan.axis == "mu" else {}
    places = [*reweighted, *map(scan.place, results)]
    margin = 0.04 * (max(places) - min(places)) or 0.3
    ends = min(places) - margin, max(places) + margin
    curve = _exact_curve(scan, ends, exact)
    across = 2 if len(names) == 4 else min(len(names), 3)
    down = math.ceil(len(names) / across)
    with figure(stem, PAGE_WIDTH if across > 1 else COLUMN_WIDTH, 0.5 + 2.1 * down) as canvas:
        for place, name in enumerate(names, 1):
            axes = canvas.add_subplot(down, across, place)
            if name in SOLVED and curve:
                values = [getattr(each, name) if each else math.nan for each in curve.values()]
                line: dict[str, Any] = {} if scan.axis in ("mu", "mass") else _DASHES
                axes.plot(list(curve), values, color="black", lw=0.8, label="exact", **line)
            if name == "density" and reweighted:
                style = series_style(4, marker=".", label="reweighted")
                draw_estimates(axes, reweighted, **style)
            _measured(axes, scan, name)
            axes.set(xlabel=f"${AXES[scan.axis]}$", xlim=ends)
            if scan.axis == "lattice":
                lattices = [lattice_label(each) for each in scan.lattices()]
                axes.set_xticks(range(len(lattices)), lattices, rotation=45 * (len(lattices) > 4))
            else:
                axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        entries = {
            text: handle
            for axes in canvas.axes
            for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if len(entries) > 1:
            canvas.legend(
                entries.values(), entries, loc="outside lower center", ncols=3 * min(across, 2)
            )
        canvas.suptitle(title(scan.parameters()), wrap=True)


def _exact_curve(
    scan: Scan, ends: tuple[float, float], effort: str
) -> dict[float, ExactResult | None]:
    """At the scan's own points, and between them as densely as the time for solving allows."""
    first = scan.results[0].model
    models = {scan.place(result): result.model for result in scan.results}
    if scan.axis == "mu":
        models |= {mu: replace(first, mu=mu) for mu in _grid(ends, MAX_MU, _CURVE_POINTS)}
    if scan.axis == "mass":  # each mass needs a solution of its own
        count = min(_MASS_POINTS, int(_MASS_COST / cheapest_route(first.lattice).cost))
        if count > len(models):
            models = {mass: replace(first, mass=mass) for mass in _grid(ends, MAX_MASS, count)}
    curve = {x: exact_result(model, model.mu.real, effort) for x, model in sorted(models.items())}
    return curve if any(curve.values()) else {}


def _grid(ends: tuple[float, float], limit: float, count: int) -> list[float]:
    return [float(x) for x in np.linspace(max(ends[0], -limit), min(ends[1], limit), count)]


def _reweighted(results: Sequence[PointAnalysis]) -> dict[float, Estimate]:
    """At each mu without a run of its own, the most precise of the reweighted densities."""
    own = {result.model.mu.real for result in results}
    found = [
        (mu, density)
        for result in results
        if result.neighbours
        for mu, density in result.neighbours.densities.items()
        if density.error is not None and mu not in own
    ]
    return dict(sorted(found, key=lambda pair: -(pair[1].error or 0.0)))


def _measured(axes: Axes, scan: Scan, name: str) -> None:
    """One series for each subset. The conjugate Polyakov loop has filled markers."""
    series = scan.by_subset()
    for index, (subset, results) in enumerate(series.items()):
        for each in (name, "anti_polyakov") if name == "polyakov" else (name,):
            data = {scan.place(r): r.observables[each] for r in results if each in r.observables}
            style = series_style(index, mew=0.8)
            if each == name:
                style |= {"mfc": "white", "label": subset if len(series) > 1 else "measured"}
            draw_estimates(axes, data, **style)
    axes.set_ylabel(_BOTH_LOOPS if name == "polyakov" else SYMBOLS.get(name, name))
    if name == "sign":
        signs = [result.observables["sign"] for result in scan.results]
        if 0 < min((each.value or 0) - (each.error or 0) for each in signs) < _SMALL_SIGN:
            axes.set_yscale("log")
        else:
            axes.update_datalim([(0, 0), (0, 1)], updatex=False)
