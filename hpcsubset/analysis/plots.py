"""The figures of `analyze --plot`: histories, distributions, and observables against mu."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.figures import COLOURS, COLUMN_WIDTH, PAGE_WIDTH, figure, lattice_label
from hpcsubset.analysis.observables import columns
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.analysis.tables import label
from hpcsubset.exact.solver import OBSERVABLES, exact_result
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import PointRecord

Analysed = tuple[PointRecord, PointAnalysis]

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
_SCANS = (*OBSERVABLES, "plaquette", "polyakov", "sign")
_SUBSETS = {"none": "no", "tslice": "T-slice"}
_MOST_CHAINS = 4
_MOST_BLOCKS = 1000
_CURVE_POINTS = 301


def draw_all(points: Sequence[Analysed], folder: Path, exact: str) -> None:
    """Two figures for each point, and one for each set of points that differ in mu alone."""
    scans: dict[str, list[Analysed]] = defaultdict(list)
    for record, result in points:
        if result.observables["sign"].value is not None:
            _histories(record, result, folder / f"history_{label(record)}")
            _distribution(record, folder / f"ratio_{label(record)}")
            scans[label(record, with_mu=False)].append((record, result))
    for name, scan in scans.items():
        _against_mu(scan, folder / f"against_mu_{name}", exact)


def _title(point: PointRecord, *, with_mu: bool = True) -> str:
    """The parameters in mathtext."""
    model = point.model
    symbols = {r"\mu": model.mu.real if with_mu else None, "m": model.mass, r"\beta": model.beta}
    parts = [lattice_label(model.lattice)]
    parts += [f"${symbol}={number:g}$" for symbol, number in symbols.items() if number is not None]
    if model.lattice.dimensions == 1:
        parts[0] = f"$N_t={model.lattice.nt}$"
    if model.flavours > 1:
        parts.append(f"$N_f={model.flavours}$")
    if model.periodic:
        parts.append("periodic")
    parts.append(f"{_SUBSETS.get(model.subset.name, model.subset)} subsets")
    if point.ensemble != "subset":
        parts.append(point.ensemble)
    return ", ".join(parts)


def _varies(estimate: Estimate | None) -> bool:
    return estimate is not None and estimate.value is not None and not estimate.is_constant


def _histories(record: PointRecord, result: PointAnalysis, stem: Path) -> None:
    """Each step's term of the mean, which is its column over the mean sign."""
    names = [name for name in _HISTORIES if _varies(result.observables.get(name))] or ["sign"]
    if result.sign_lower_bound is not None:  # its error is a bound, and its history is flat
        names = names[1:] or names
    width = math.ceil(max(map(len, columns(record, "sign"))) / _MOST_BLOCKS)
    with figure(stem, PAGE_WIDTH, 0.8 + 1.05 * len(names)) as canvas:
        panels = canvas.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for axes, name in zip(panels, names, strict=True):
            scale = 1.0 if name == "sign" else result.observables["sign"].value or 1.0
            for number, column in enumerate(columns(record, name)[:_MOST_CHAINS]):
                steps, means = _blocks(column / scale, width)
                marker = "." if len(steps) < 50 else None
                axes.plot(steps, means, marker=marker, lw=0.5, alpha=0.85, label=f"chain {number}")
            if (value := result.observables[name].exact) is not None:
                axes.axhline(value, color="black", linestyle="--", lw=0.9, label="exact")
            axes.set_ylabel(SYMBOLS[name])
            axes.margins(x=0)
        panels[-1].set_xlabel("step" if width == 1 else f"step (means over {width} steps)")
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        panels[0].set_title(_title(record), loc="left")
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


def _blocks(column: Reals, width: int) -> tuple[Reals, Reals]:
    """The middle step and the mean of each whole block."""
    whole = len(column) // width * width
    steps = np.arange(1.0, whole + 1)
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
        axes.set_title(_title(record), wrap=True)
        axes.legend(loc="upper center", ncols=2, handlelength=1, columnspacing=1)


def _against_mu(scan: Sequence[Analysed], stem: Path, exact: str) -> None:
    model, results = scan[0][0].model, [result for _, result in scan]
    names = [name for name in _SCANS if any(_varies(r.observables.get(name)) for r in results)]
    if len(results) == 1:  # a lone point says something only beside a curve
        names = [name for name in names if name in OBSERVABLES]
    names = names or ["sign"]
    reweighted = _reweighted(results)
    mus = [*reweighted, *(result.model.mu.real for result in results)]
    margin = 0.04 * (max(mus) - min(mus)) or 0.3
    grid = np.linspace(min(mus) - margin, max(mus) + margin, _CURVE_POINTS)
    curve = [exact_result(model, mu, exact) for mu in grid.tolist()]
    across = 2 if len(names) == 4 else min(len(names), 3)
    down = math.ceil(len(names) / across)
    with figure(stem, PAGE_WIDTH if across > 1 else COLUMN_WIDTH, 0.3 + 2.1 * down) as canvas:
        for place, name in enumerate(names, 1):
            axes = canvas.add_subplot(down, across, place)
            if name in OBSERVABLES and any(curve):
                values = [getattr(result, name) if result else math.nan for result in curve]
                axes.plot(grid, values, color="black", lw=0.8, label="exact")
            if name == "density" and reweighted:
                _points(axes, reweighted, "reweighted", ".", COLOURS[4])
            _measured(axes, results, name)
            axes.set(xlabel=r"$\mu$", xlim=(grid[0], grid[-1]))
            axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            if place == 1 and len(axes.get_legend_handles_labels()[1]) > 1:
                axes.legend(handlelength=1.2)
        canvas.suptitle(_title(scan[0][0], with_mu=False), wrap=True)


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


def _measured(axes: Axes, results: Sequence[PointAnalysis], name: str) -> None:
    def scan(name: str) -> dict[float, Estimate]:
        return {r.model.mu.real: r.observables[name] for r in results if name in r.observables}

    if name == "polyakov":
        _points(axes, scan(name), SYMBOLS[name], "o", COLOURS[0])
        _points(axes, scan("anti_polyakov"), SYMBOLS["anti_polyakov"], "s", COLOURS[1])
        axes.set_ylabel("Polyakov loop")
        low, high = axes.get_ylim()
        axes.set_ylim(top=high + 0.25 * (high - low))  # or the legend would pass for data
        axes.legend(loc="upper center", ncols=2, columnspacing=0.5, handletextpad=0, frameon=True)
    else:
        _points(axes, scan(name), "measured", "o", COLOURS[0])
        axes.set_ylabel(SYMBOLS[name])
    if name == "sign":
        axes.update_datalim([(0, 0), (0, 1)], updatex=False)


def _points(
    axes: Axes, data: Mapping[float, Estimate], name: str, marker: str, colour: str
) -> None:
    values, errors = np.array([(each.value, each.error) for each in data.values()], float).T
    axes.errorbar(
        list(data), values, errors, fmt=marker, color=colour, mfc="white", mew=0.8, label=name
    )
