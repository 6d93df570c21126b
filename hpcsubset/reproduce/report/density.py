"""The sections that set the measured density beside the exact one."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.display.style import COLOURS, PAGE_WIDTH, draw_estimates, figure, series_style
from hpcsubset.exact.solver import solve
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals
from hpcsubset.reproduce.plan import ONSET
from hpcsubset.reproduce.report.section import (
    Factor,
    Findings,
    Section,
    density_columns,
    image,
    markdown_table,
    point_columns,
    pull_text,
    pull_verdict,
    sample_range,
    warning_column,
)

Scans = dict[Lattice, list[PointAnalysis]]  # each in ascending mu
_MUS = [round(ONSET + 0.005 * k, 3) for k in range(-10, 11)]


def density_section(findings: Findings, figures: Path) -> Section:
    """As a surface over temperature and chemical potential."""
    points = findings.points("density")
    widths: dict[int, Scans] = defaultdict(dict)
    for point in points:
        lattice = point.model.lattice
        widths[lattice.spatial_volume].setdefault(lattice, []).append(point)
    _draw_surfaces(widths, figures / "density-surfaces")
    _draw_curves(widths, figures / "density")
    pulls = {
        f"{point.model.lattice} at mu = {point.model.mu:g}": point.observables["density"].pull
        for point in points
    }
    blocks = [
        "Massless quarks at beta = 0, with a run of its own at every point. As T = 1/Nt falls, the "
        "density stays at 0 up to an onset in mu: the Silver Blaze. At mu = 0 it vanishes subset "
        "by subset, and has no pull.",
        image("density-surfaces", "The measured density over temperature and chemical potential"),
        image("density", "The same points over the exact curves, and their pulls"),
        markdown_table(
            ("lattice", "subset", "points", "samples per point", "least sign", "largest pull"),
            (line for scans in widths.values() for line in _lines(scans)),
        ),
    ]
    rows = [
        Factor(point).columns()
        | density_columns(point.observables["density"])
        | warning_column(point)
        for point in points
    ]
    verdict = pull_verdict(pulls, "densities", "the exact result")
    return Section("The density and the Silver Blaze", verdict, blocks, {"density": rows})


def _lines(scans: Scans) -> Iterator[tuple[object, ...]]:
    for lattice, scan in scans.items():
        worst = min(scan, key=lambda point: point.observables["sign"].value or 0.0)
        pulls = filter(None, (point.observables["density"].pull for point in scan))
        largest = pull_text(max(pulls, key=abs, default=None))
        samples = sample_range(scan)
        yield lattice, worst.model.subset.name, len(scan), samples, Factor(worst), largest


def _draw_surfaces(widths: dict[int, Scans], stem: Path) -> None:
    with figure(stem, PAGE_WIDTH, 3.0) as canvas:
        for place, (width, scans) in enumerate(widths.items(), 1):
            axes = canvas.add_subplot(1, len(widths), place, projection="3d")
            mus = [point.model.mu.real for point in next(iter(scans.values()))]
            grid = np.meshgrid(mus, [1 / lattice.nt for lattice in scans])
            values = [[p.observables["density"].value for p in scan] for scan in scans.values()]
            axes.plot_surface(
                *grid, np.array(values, float), cmap="viridis", vmin=0, vmax=3, ec="0.2", lw=0.3
            )
            axes.set(xlabel=r"$\mu$", ylabel="$T$", zlabel="$n$", ylim=(0, 0.5), zlim=(0, 3))
            axes.set_title(f"$N_x={width}$", y=0.98)
            for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
                axis.set_major_locator(MaxNLocator(4, steps=(1, 2, 10)))
                axis.set_pane_color("white")
                axis.labelpad = -5
            axes.tick_params(pad=-2)
            axes.view_init(elev=24, azim=-122)


def _draw_curves(widths: dict[int, Scans], stem: Path) -> None:
    with figure(stem, PAGE_WIDTH, 3.5) as canvas:
        panels = canvas.subplots(2, len(widths), sharex=True, sharey="row", height_ratios=(3, 1))
        for (width, scans), (top, bottom) in zip(widths.items(), panels.T, strict=True):
            for index, scan in enumerate(scans.values()):
                _draw_scan(top, bottom, scan, index)
            top.legend(title=f"$N_x={width}$, lines: exact", loc="lower right")
            bottom.axhline(0, color="0.5", linewidth=0.5, zorder=1)
            bottom.set_xlabel(r"$\mu$")
        panels[0, 0].set_ylabel("quark density $n$")
        reach = max(4, *map(abs, panels[1, 0].get_ylim()))
        panels[1, 0].set(ylabel="pull", ylim=(-reach, reach))


def _draw_scan(top: Axes, bottom: Axes, scan: list[PointAnalysis], index: int) -> None:
    model, style = scan[0].model, series_style(index, markersize=2.8)
    densities = {point.model.mu.real: point.observables["density"] for point in scan}
    mus = np.linspace(min(densities), max(densities), 301)
    _draw_exact(top, model, mus, index)
    draw_estimates(top, densities, label=f"$N_t={model.lattice.nt}$", **style)
    pulls = {mu: each.pull for mu, each in densities.items() if each.pull is not None}
    bottom.plot(list(pulls), list(pulls.values()), **style)


def _draw_exact(axes: Axes, model: Model, mus: Reals, index: int) -> None:
    solution = solve(model)
    densities = [solution.at(mu).density for mu in mus.tolist()]
    axes.plot(mus, densities, color=COLOURS[index], linewidth=0.7)


def strips_section(findings: Findings, figures: Path) -> Section:
    """Near the onset on long Nt x 2 lattices."""
    points = findings.points("strips", _MUS)
    _draw_strips(points, figures / "long-strips")
    blocks = [
        "Full subsets at m = 0 and beta = 0, by the strip engine. Each lattice has one run, at the "
        f"onset mu = {ONSET}. Its canonical weights give the density at other mu, as far as the "
        "overlap reaches, so the points of one curve are correlated. A passage leads from the "
        "empty to the saturated lattice, or back.",
        image("long-strips", "The density on long lattices, over the exact curves"),
        markdown_table(
            ("lattice", "members", "samples", "negative", "passages", "density", "exact", "pull"),
            map(_strip_line, points),
        ),
    ]
    rows = [
        point_columns(point) | {"at_mu": mu} | density_columns(density) | warning_column(point)
        for point in points
        for mu, density in _curve(point).items()
    ]
    pulls = {str(point.model.lattice): point.observables["density"].pull for point in points}
    verdict = pull_verdict(pulls, "densities at the onset", "the exact result")
    return Section("Past the paper: long lattices", verdict, blocks, {"long-strips": rows})


def _curve(point: PointAnalysis) -> dict[float, Estimate]:
    nearby = point.neighbours.densities if point.neighbours else {}
    known = {mu: density for mu, density in nearby.items() if density.value is not None}
    return dict(sorted((known | {ONSET: point.observables["density"]}).items()))


def _strip_line(point: PointAnalysis) -> tuple[object, ...]:
    model, density = point.model, point.observables["density"]
    counts = point.steps, point.negative_weights, point.passages
    exact, pull = f"{density.exact:.5g}", pull_text(density.pull)
    return model.lattice, f"3^{len(model.subset.groups)}", *counts, density, exact, pull


def _draw_strips(points: list[PointAnalysis], stem: Path) -> None:
    with figure(stem, height=2.7) as canvas:
        axes = canvas.subplots()
        mus = np.linspace(_MUS[0] - 0.003, _MUS[-1] + 0.003, 401)
        for index, point in enumerate(points):
            _draw_exact(axes, point.model, mus, index)
            style = series_style(index, markersize=2.8)
            draw_estimates(axes, _curve(point), label=f"$N_t={point.model.lattice.nt}$", **style)
        axes.set(xlabel=r"$\mu$", ylabel="quark density $n$", xlim=(mus[0], mus[-1]))
        axes.legend(title="$N_x=2$, lines: exact", loc="upper left")
