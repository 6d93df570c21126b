"""The density on long Nt x 2 lattices, over the exact curve."""

from pathlib import Path

import numpy as np

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.figures import COLOURS, figure
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.reproduce.plan import ONSET
from hpcsubset.reproduce.report.drawing import draw_estimates, exact_densities, series_style
from hpcsubset.reproduce.report.findings import Findings
from hpcsubset.reproduce.report.section import (
    Section,
    density_columns,
    image,
    markdown_table,
    point_columns,
    pull_text,
    pull_verdict,
    warning_column,
)

_MUS = [round(ONSET + 0.005 * k, 3) for k in range(-10, 11)]


def section(findings: Findings, figures: Path) -> Section:
    points = findings.points("strips", _MUS)
    _draw(points, figures / "long-strips")
    blocks = [
        "Full subsets at m = 0 and beta = 0, by the strip engine. Each lattice has one run, at the "
        f"onset mu = {ONSET}. Its canonical weights give the density at other mu, as far as the "
        "overlap reaches, so the points of one curve are correlated. A passage leads from the "
        "empty to the saturated lattice, or back.",
        image("long-strips", "The density on long lattices, over the exact curves"),
        markdown_table(
            ("lattice", "members", "samples", "negative", "passages", "density", "exact", "pull"),
            map(_line, points),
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


def _line(point: PointAnalysis) -> tuple[object, ...]:
    model, density = point.model, point.observables["density"]
    counts = point.steps, point.negative_weights, point.passages
    exact, pull = f"{density.exact:.4f}", pull_text(density.pull)
    return model.lattice, f"3^{len(model.subset.groups)}", *counts, density, exact, pull


def _draw(points: list[PointAnalysis], stem: Path) -> None:
    with figure(stem, height=2.7) as canvas:
        axes = canvas.subplots()
        mus = np.linspace(_MUS[0] - 0.003, _MUS[-1] + 0.003, 401)
        for index, point in enumerate(points):
            axes.plot(mus, exact_densities(point.model, mus), color=COLOURS[index], linewidth=0.7)
            style = series_style(index, markersize=2.8)
            draw_estimates(axes, _curve(point), label=f"$N_t={point.model.lattice.nt}$", **style)
        axes.set(xlabel=r"$\mu$", ylabel="quark density $n$", xlim=(mus[0], mus[-1]))
        axes.legend(title="$N_x=2$, lines: exact", loc="upper left")
