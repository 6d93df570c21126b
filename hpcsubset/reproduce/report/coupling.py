"""How the sign problem returns with Nt and beta, for full subsets and for single link fields."""

from pathlib import Path

from hpcsubset.analysis.figures import PAGE_WIDTH, figure
from hpcsubset.reproduce import paper
from hpcsubset.reproduce.report.drawing import draw_estimates, series_style
from hpcsubset.reproduce.report.factors import BOUND_NOTE, Factor
from hpcsubset.reproduce.report.findings import Findings
from hpcsubset.reproduce.report.section import (
    Section,
    image,
    markdown_table,
    sample_range,
    warning_column,
)

Family = dict[float, dict[int, Factor]]  # by beta and Nt


def section(findings: Findings, figures: Path) -> Section:
    full: Family = {}
    quenched: Family = {}
    factors = [Factor(point) for point in findings.points("coupling")]
    for factor in factors:
        model = factor.point.model
        family = full if model.subset.name == "full" else quenched
        family.setdefault(model.beta, {})[model.lattice.nt] = factor
    _draw({"full subsets": full, "phase-quenched": quenched}, figures / "coupling")
    blocks = [
        f"Reweighting factors on Nt x 2 at mu = {paper.MU} and m = 0. {BOUND_NOTE}",
        image("coupling", "Reweighting factors against Nt, for several beta"),
        "Full subsets:",
        _table(full),
        "Phase-quenched:",
        _table(quenched),
    ]
    nt = max(next(iter(full.values())))
    pairs = (f"{full[beta][nt]} and {quenched[beta][nt]} at beta = {beta:g}" for beta in full)
    verdict = f"On {nt}x2, the full-subset and phase-quenched factors are {'; '.join(pairs)}."
    rows = [factor.columns() | warning_column(factor.point) for factor in factors]
    title = "Past the paper: the return of the sign problem"
    return Section(title, verdict, blocks, {"coupling": rows})


def _table(family: Family) -> str:
    lines = []
    for nt in next(iter(family.values())):
        factors = [series[nt] for series in family.values()]
        lines.append((nt, sample_range(factor.point for factor in factors), *factors))
    return markdown_table(("Nt", "samples", *(f"beta = {beta:g}" for beta in family)), lines)


def _draw(families: dict[str, Family], stem: Path) -> None:
    with figure(stem, PAGE_WIDTH, 2.7) as canvas:
        panels = canvas.subplots(1, len(families), sharey=True)
        for axes, (title, family) in zip(panels, families.items(), strict=True):
            for index, (beta, series) in enumerate(family.items()):
                shift = 0.15 * (
                    index - (len(family) - 1) / 2
                )  # equal factors would hide each other
                estimates = {nt + shift: factor.estimate for nt, factor in series.items()}
                style = series_style(index, linestyle="-", linewidth=0.5)
                draw_estimates(axes, estimates, ceiling=1, label=rf"$\beta={beta:g}$", **style)
            axes.axhline(0, color="0.5", linewidth=0.5, zorder=1)
            axes.set(title=title, xlabel="$N_t$", xticks=list(series))
        panels[0].set_ylabel("reweighting factor $r$")
        panels[0].legend(title=rf"$N_x=2$, $\mu={paper.MU}$", loc="center")
