"""The full subset's reweighting factor at beta = 1 to 5, on both readings of the paper's 2x6."""

from pathlib import Path

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.figures import figure
from hpcsubset.reproduce import paper
from hpcsubset.reproduce.report.drawing import draw_estimates, lattice_label, series_style
from hpcsubset.reproduce.report.factors import BOUND_NOTE, Factor
from hpcsubset.reproduce.report.findings import Findings
from hpcsubset.reproduce.report.section import (
    Section,
    image,
    markdown_table,
    pull_text,
    pull_verdict,
    warning_column,
)

Series = dict[float, Factor]  # by beta


def section(findings: Findings, figures: Path) -> Section:
    lattices: dict[str, Series] = {}
    for point in findings.points("gauge-action"):
        factor = Factor(point, paper.GAUGE_ACTION[point.model.beta])
        lattices.setdefault(str(point.model.lattice), {})[point.model.beta] = factor
    _draw(lattices, figures / "gauge-action")
    header = ["beta", "paper"]
    lines = {beta: [f"{beta:g}", str(printed)] for beta, printed in paper.GAUGE_ACTION.items()}
    for lattice, series in lattices.items():
        header += [lattice, "samples", "pull"]
        for beta, factor in series.items():
            lines[beta] += [str(factor), str(factor.point.steps), pull_text(factor.pull)]
    blocks = [
        'The paper gives these factors for a "2x6" lattice, without its mu or the normalisation '
        f"of its action. Here mu = {paper.MU}, m = 0 and S = beta sum (1 - Re tr U_p / 3), on both "
        f"Nt x Nx that the name can mean. {BOUND_NOTE}",
        markdown_table(header, lines.values()),
        image("gauge-action", "The full subset's reweighting factor against beta"),
    ]
    rows = [
        factor.columns() | warning_column(factor.point)
        for series in lattices.values()
        for factor in series.values()
    ]
    verdict = " ".join(_verdict(lattice, series) for lattice, series in lattices.items())
    return Section("The gauge action", verdict, blocks, {"gauge-action": rows})


def _verdict(lattice: str, series: Series) -> str:
    negative = sum(factor.point.negative_weights for factor in series.values())
    pulls = {f"beta = {beta:g}": factor.pull for beta, factor in series.items()}
    agreement = pull_verdict(pulls, "factors with a pull", "the paper")
    return f"On {lattice}, {negative} weights are negative, and {agreement}"


def _draw(lattices: dict[str, Series], stem: Path) -> None:
    with figure(stem) as canvas:
        axes = canvas.subplots()
        printed = {beta: Estimate(*entry) for beta, entry in paper.GAUGE_ACTION.items()}
        hollow = {"color": "black", "marker": "D", "markerfacecolor": "none", "linestyle": "none"}
        draw_estimates(axes, printed, ceiling=1, label="Bloch and Bruckmann", **hollow)
        for index, (lattice, series) in enumerate(lattices.items()):
            shift = 0.12 * (2 * index - 1)
            estimates = {beta + shift: factor.estimate for beta, factor in series.items()}
            label = rf"$N_t\times N_x=$ {lattice_label(lattice)}"
            draw_estimates(axes, estimates, ceiling=1, label=label, **series_style(index))
        axes.set(xlabel=r"$\beta$", ylabel="reweighting factor $r$", xticks=list(printed))
        axes.legend(loc="lower left")
