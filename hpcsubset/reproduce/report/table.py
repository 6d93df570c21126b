"""Table I and the figure of its reweighting factors."""

from collections.abc import Iterator
from pathlib import Path

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.display.style import (
    COLOURS,
    PAGE_WIDTH,
    draw_estimates,
    figure,
    lattice_label,
    series_style,
)
from hpcsubset.reproduce import paper
from hpcsubset.reproduce.report.section import (
    BOUND_NOTE,
    FAR,
    Factor,
    Findings,
    Section,
    density_columns,
    image,
    markdown_table,
    pull_text,
    pull_verdict,
    warning_column,
)

Entries = dict[tuple[str, str], Factor]  # by lattice and row

_FIGURE = "reweighting-factors"


def table_section(findings: Findings, figures: Path) -> Section:
    names = {(row.subset, row.ensemble): name for name, row in paper.ROWS.items()}
    entries = {}
    for point in findings.points("table"):
        key = str(point.model.lattice), names[point.model.subset.name, point.ensemble]
        entries[key] = Factor(point, paper.TABLE[key])
    _draw(entries, figures / _FIGURE)
    density_pulls = {" ".join(key): _density(entry).pull for key, entry in entries.items()}
    blocks = [
        f"Massless quarks, one flavour, beta = 0 and mu = {paper.MU}, on Nt x Nx. A pull is the "
        f"difference from the paper in combined standard errors. {BOUND_NOTE}",
        markdown_table(
            ("lattice", "row", "samples", "measured", "paper", "pull", "density pull"),
            _lines(entries),
        ),
        "The last column is a check that is independent of the paper: the density of the same "
        "chains, against the exact solver. "
        + pull_verdict(density_pulls, "densities", "the exact result"),
        image(_FIGURE, "Reweighting factors on each lattice, and their pulls against the paper"),
    ]
    rows = [
        {"row": row}
        | entry.columns()
        | density_columns(_density(entry))
        | warning_column(entry.point)
        for (_, row), entry in entries.items()
    ]
    return Section("Table I: reweighting factors", _verdict(entries), blocks, {"table": rows})


def _density(entry: Factor) -> Estimate:
    return entry.point.observables.get("density", Estimate())


def _verdict(entries: Entries) -> str:
    positive = sum(entry.both_positive for entry in entries.values())
    pulls = {" ".join(key): entry.pull for key, entry in entries.items()}
    text = f"{positive} entries have no negative weight, here or in the paper. "
    text += pull_verdict(pulls, "others", "the paper")
    if absent := [" ".join(key) for key in paper.TABLE if key not in entries]:
        text += f" This preset leaves out {', '.join(absent)}."
    return text


def _lines(entries: Entries) -> Iterator[tuple[object, ...]]:
    for (lattice, name), printed in paper.TABLE.items():
        row = f"{paper.ROWS[name].letter}, {paper.ROWS[name].label}"
        if entry := entries.get((lattice, name)):
            pulls = pull_text(entry.pull), pull_text(_density(entry).pull)
            yield lattice, row, entry.point.steps, entry, printed, *pulls
        else:
            yield lattice, row, 0, "not run", printed, "", ""


def _draw(entries: Entries, stem: Path) -> None:
    with figure(stem, PAGE_WIDTH, 3.9) as canvas:
        top, bottom = canvas.subplots(2, sharex=True, height_ratios=(3, 1))
        for index, (name, row) in enumerate(paper.ROWS.items()):
            places = {lattice: k + 0.15 * (index - 2) for k, lattice in enumerate(paper.LATTICES)}
            printed = [paper.TABLE[lattice, name].value for lattice in places]
            top.bar(list(places.values()), printed, 0.14, color=COLOURS[index], alpha=0.3, lw=0)
            here = {places[at]: entry for (at, each), entry in entries.items() if each == name}
            estimates = {x: entry.estimate for x, entry in here.items()}
            draw_estimates(top, estimates, ceiling=1, label=row.label, **series_style(index))
            pulls = {x: entry.pull for x, entry in here.items() if entry.pull is not None}
            bottom.plot(list(pulls), list(pulls.values()), **series_style(index))
        top.bar(0, 0, color="0.75", label="bars: Bloch and Bruckmann")
        top.set(ylabel="reweighting factor $r$", ylim=(0, 1.06))
        canvas.legend(loc="outside upper center", ncols=6, handletextpad=0.4, columnspacing=1.4)
        bottom.axhspan(-FAR, FAR, color="0.94", zorder=0)
        bottom.axhline(0, color="0.5", linewidth=0.5, zorder=1)
        reach = max(FAR + 1, *map(abs, bottom.get_ylim()))
        bottom.set(xlabel=r"lattice $N_t\times N_x$", ylabel="pull", ylim=(-reach, reach))
        bottom.set_xticks(range(len(paper.LATTICES)), map(lattice_label, paper.LATTICES))
        bottom.set_xlim(-0.55, len(paper.LATTICES) - 0.45)
