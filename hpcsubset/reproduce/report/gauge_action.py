"""The sections on reweighting factors with a gauge action."""

from pathlib import Path

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.display.style import (
    PAGE_WIDTH,
    draw_estimates,
    figure,
    lattice_label,
    series_style,
)
from hpcsubset.reproduce import paper
from hpcsubset.reproduce.report.section import (
    BOUND_NOTE,
    Factor,
    Findings,
    Section,
    image,
    markdown_table,
    pull_text,
    pull_verdict,
    sample_range,
    warning_column,
)

Series = dict[float, Factor]  # by beta
Family = dict[float, dict[int, Factor]]  # by beta and Nt


def gauge_action_section(findings: Findings, figures: Path) -> Section:
    """The full subset's factor at beta = 1 to 5, on both readings of the paper's 2x6."""
    lattices: dict[str, Series] = {}
    for point in findings.points("gauge-action"):
        factor = Factor(point, paper.GAUGE_ACTION[point.model.beta])
        lattices.setdefault(str(point.model.lattice), {})[point.model.beta] = factor
    _draw_against_beta(lattices, figures / "gauge-action")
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


def _draw_against_beta(lattices: dict[str, Series], stem: Path) -> None:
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


def coupling_section(findings: Findings, figures: Path) -> Section:
    """How the sign problem returns with Nt and beta, for full subsets and for single fields."""
    full: Family = {}
    quenched: Family = {}
    factors = [Factor(point) for point in findings.points("coupling")]
    for factor in factors:
        model = factor.point.model
        family = full if factor.point.ensemble == "subset" else quenched
        family.setdefault(model.beta, {})[model.lattice.nt] = factor
    _draw_against_nt({"full subsets": full, "phase-quenched": quenched}, figures / "coupling")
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


def _draw_against_nt(families: dict[str, Family], stem: Path) -> None:
    with figure(stem, PAGE_WIDTH, 2.7) as canvas:
        panels = canvas.subplots(1, len(families), sharey=True)
        for axes, (title, family) in zip(panels, families.items(), strict=True):
            for index, (beta, series) in enumerate(family.items()):
                shift = 0.15 * (index - (len(family) - 1) / 2)  # or equal factors would overlap
                estimates = {nt + shift: factor.estimate for nt, factor in series.items()}
                style = series_style(index, linestyle="-", linewidth=0.5)
                draw_estimates(axes, estimates, ceiling=1, label=rf"$\beta={beta:g}$", **style)
            axes.axhline(0, color="0.5", linewidth=0.5, zorder=1)
            axes.set(title=title, xlabel="$N_t$", xticks=list(series))
        panels[0].set_ylabel("reweighting factor $r$")
        panels[0].legend(title=rf"$N_x=2$, $\mu={paper.MU}$", loc="center")
