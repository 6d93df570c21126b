"""The figures of `analyze --plot`: scans, histories and distributions."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.figures import (
    COLOURS,
    COLUMN_WIDTH,
    PAGE_WIDTH,
    draw_estimates,
    figure,
    lattice_label,
    series_style,
)
from hpcsubset.analysis.observables import FIRST_NAMES, NAMES, columns
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.analysis.tables import label
from hpcsubset.exact.frontier import cheapest_route
from hpcsubset.exact.solver import EFFORTS, OBSERVABLES, QUICK_COST, ExactResult, exact_result
from hpcsubset.inputs.values import rounded
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import MAX_MASS, MAX_MU
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import PointRecord

SYMBOLS = {
    "sign": r"sign $r$",
    "density": r"density $n$",
    "condensate": r"$\langle\bar\psi\psi\rangle$",
    "plaquette": "plaquette",
    "polyakov": r"$\mathrm{tr}\,P/3$",
    "anti_polyakov": r"$\mathrm{tr}\,P^\dagger/3$",
    "susceptibility": r"susceptibility $\chi$",
}
_HISTORIES = ("sign", "density", "condensate", "plaquette", "polyakov")
_SCANNED = (*OBSERVABLES, "plaquette", "polyakov", *NAMES[len(FIRST_NAMES) :], "sign")
_BOTH_LOOPS = r"$\mathrm{tr}\,P/3$ (open), $\mathrm{tr}\,P^\dagger/3$ (filled)"
_AXES = {"mu": r"\mu", "mass": "m", "beta": r"\beta", "lattice": r"\mathrm{lattice}"}
_MIXED = "mixed"  # stands for the subset of a scan that has several
_SUBSETS = {"none": "no", "tslice": "T-slice"}
_MOST_CHAINS = 4
_MOST_BLOCKS = 1000
_CURVE_POINTS = 301
_MASS_POINTS = 61


class _Scan(NamedTuple):
    """Points that differ in one parameter, and perhaps in their subsets."""

    axis: str
    results: list[PointAnalysis]

    def place(self, result: PointAnalysis) -> float:
        """On the horizontal axis, where lattices stand in the order of their size."""
        if self.axis == "lattice":
            return self.lattices().index(result.model.lattice)
        return float(getattr(result.model, self.axis).real)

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


def draw_all(
    points: Sequence[tuple[PointRecord, PointAnalysis]],
    folder: Path,
    exact: str,
    progress: Callable[[float, float], None] | None = None,
) -> None:
    """First one figure for each scan, from the longest on, and then two for each point."""
    points = [pair for pair in points if pair[1].observables["sign"].value is not None]
    jobs = [
        partial(_draw_scan, scan, folder / f"against_{scan.axis}_{label(scan.parameters())}", exact)
        for scan in _scans([result for _, result in points])
    ]
    for record, result in points:
        name = label(result.parameters)
        jobs.append(partial(_histories, record, result, folder / f"history_{name}"))
        jobs.append(partial(_distribution, record, folder / f"ratio_{name}"))
    for done, job in enumerate(jobs, 1):
        job()
        if progress:
            progress(done, len(jobs))


def _scans(results: Sequence[PointAnalysis]) -> list[_Scan]:
    """A point that belongs to no scan is drawn against mu, where it may have an exact curve."""
    groups: dict[Hashable, _Scan] = {}
    for axis, result in product(_AXES, results):
        others = (
            rounded(x) for name, x in result.parameters.items() if name not in (axis, "subset")
        )
        groups.setdefault((axis, *others), _Scan(axis, [])).results.append(result)
    scans = [part for group in groups.values() for part in _split(group)]
    scanned = {id(result) for scan in scans if _extent(scan) > 1 for result in scan.results}
    scans = [
        scan
        for scan in scans
        if _extent(scan) > 1 or (scan.axis == "mu" and id(scan.results[0]) not in scanned)
    ]
    return sorted(scans, key=_extent, reverse=True)


def _split(scan: _Scan) -> list[_Scan]:
    """A subset that covers the whole scan gets its own figure. All others share one."""
    whole = [each for each in scan.by_subset().values() if len(each) == _extent(scan)]
    taken = {id(result) for results in whole for result in results}
    rest = [result for result in scan.results if id(result) not in taken]
    return [_Scan(scan.axis, results) for results in (*whole, rest) if results]


def _extent(scan: _Scan) -> int:
    return len({rounded(result.parameters[scan.axis]) for result in scan.results})


def _title(parameters: Mapping[str, Any]) -> str:
    parts = []
    if lattice := parameters.get("lattice"):
        parts.append(lattice_label(lattice) if "x" in lattice else f"$N_t={lattice}$")
    numbers = [name for name in ("mu", "mass", "beta") if name in parameters]
    parts += [f"${_AXES[name]}={parameters[name]:g}$" for name in numbers]
    if parameters["flavours"] > 1:
        parts.append(f"$N_f={parameters['flavours']}$")
    if parameters["boundary"] == "periodic":
        parts.append("periodic")
    parts.append(f"{_SUBSETS.get(parameters['subset'], parameters['subset'])} subsets")
    if parameters["ensemble"] != "subset":
        parts.append(parameters["ensemble"])
    return ", ".join(parts)


def _varies(estimate: Estimate | None) -> bool:
    return estimate is not None and estimate.value is not None and not estimate.is_constant


def _histories(record: PointRecord, result: PointAnalysis, stem: Path) -> None:
    """Each step's term of the mean, which is its column over the mean sign."""
    names = [name for name in _HISTORIES if _varies(result.observables.get(name))] or ["sign"]
    if result.sign_lower_bound is not None:  # its error is a bound, and its history is flat
        names = names[1:] or names
    width = math.ceil(max(map(len, columns(record, "sign"))) / _MOST_BLOCKS)
    first = columns(record, "step")[0][0]
    with figure(stem, PAGE_WIDTH, 0.8 + 1.05 * len(names)) as canvas:
        panels = canvas.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for axes, name in zip(panels, names, strict=True):
            scale = 1.0 if name == "sign" else result.observables["sign"].value or 1.0
            for number, column in enumerate(columns(record, name)[:_MOST_CHAINS]):
                steps, means = _blocks(column / scale, width, first)
                marker = "." if len(steps) < 50 else None
                axes.plot(steps, means, marker=marker, lw=0.5, alpha=0.85, label=f"chain {number}")
            if (value := result.observables[name].exact) is not None:
                axes.axhline(value, color="black", linestyle="--", lw=0.9, label="exact")
            axes.set_ylabel(SYMBOLS[name])
            axes.margins(x=0)
        panels[-1].set_xlabel("step" if width == 1 else f"step (means over {width} steps)")
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        panels[0].set_title(_title(record.parameters()), loc="left")
        lines = {str(line.get_label()): line for axes in panels for line in axes.lines}
        if len(lines) > 1:
            panels[0].legend(
                handles=list(lines.values()),
                loc="lower right",
                bbox_to_anchor=(1, 1),
                ncols=len(lines),
                borderaxespad=0,
                columnspacing=1,
                handlelength=1.5,
            )
        canvas.align_ylabels()


def _blocks(column: Reals, width: int, first_step: float) -> tuple[Reals, Reals]:
    """The middle step and the mean of each whole block."""
    whole = len(column) // width * width
    steps = first_step + np.arange(whole)
    return steps.reshape(-1, width).mean(axis=1), column[:whole].reshape(-1, width).mean(axis=1)


def _distribution(record: PointRecord, stem: Path) -> None:
    """Of Re sigma / abs_mean, which an engine that visits no members does not give."""
    ratios = np.concatenate([np.empty(0), *columns(record, "ratio")])
    ratios = ratios[np.isfinite(ratios)]
    if not len(ratios):
        return
    low, high = min(0.0, ratios.min()), max(0.0, ratios.max())
    bins = np.clip(2 * len(ratios) ** (1 / 3), 5, 80)
    width = max(np.ptp(ratios) / bins, (high - low or 1.0) / 150)
    edges = width * np.arange(math.floor(low / width), math.floor(high / width) + 2)  # one is 0
    with figure(stem) as canvas:
        axes = canvas.subplots()
        for part, colour, name in (
            (ratios[ratios >= 0], COLOURS[0], "positive"),
            (ratios[ratios < 0], COLOURS[1], "negative"),
        ):
            heights = np.histogram(part, edges)[0] / (len(ratios) * width)
            axes.stairs(heights, edges, fill=True, color=colour, label=f"{name}: {len(part):,}")
        axes.axvline(0, ymax=0.8, color="black", lw=0.6)
        axes.set_xlabel(r"$\mathrm{Re}\,\sigma\,/\,\overline{|w|}$")
        axes.set_ylabel("probability density")
        axes.margins(y=0.3)
        axes.set_title(_title(record.parameters()), wrap=True)
        axes.legend(loc="upper center", ncols=2, handlelength=1, columnspacing=1)


def _draw_scan(scan: _Scan, stem: Path, exact: str) -> None:
    results = scan.results
    names = [name for name in _SCANNED if any(_varies(r.observables.get(name)) for r in results)]
    if len(results) == 1:  # a lone point says something only beside a curve
        names = [name for name in names if name in OBSERVABLES]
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
            if name in OBSERVABLES and curve:
                values = [getattr(each, name) if each else math.nan for each in curve.values()]
                marker = "_" if len(curve) <= len(results) else None
                axes.plot(
                    list(curve), values, color="black", lw=0.8, marker=marker, ms=8, label="exact"
                )
            if name == "density" and reweighted:
                style = series_style(4, marker=".", label="reweighted")
                draw_estimates(axes, reweighted, **style)
            _measured(axes, scan, name)
            axes.set(xlabel=f"${_AXES[scan.axis]}$", xlim=ends)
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
        canvas.suptitle(_title(scan.parameters()), wrap=True)


def _exact_curve(
    scan: _Scan, ends: tuple[float, float], effort: str
) -> dict[float, ExactResult | None]:
    """At the scan's own points, and between them as densely as the time for solving allows."""
    first = scan.results[0].model
    models = {scan.place(result): result.model for result in scan.results}
    if scan.axis == "mu":
        models |= {mu: replace(first, mu=mu) for mu in _grid(ends, MAX_MU, _CURVE_POINTS)}
    if scan.axis == "mass":  # each mass needs a solution of its own
        count = min(
            _MASS_POINTS, int(min(EFFORTS[effort], QUICK_COST) / cheapest_route(first.lattice).cost)
        )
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


def _measured(axes: Axes, scan: _Scan, name: str) -> None:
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
        axes.update_datalim([(0, 0), (0, 1)], updatex=False)
