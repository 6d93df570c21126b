"""Full subsets of random fields in three and four dimensions."""

from pathlib import Path

import numpy as np

from hpcsubset.analysis.figures import figure
from hpcsubset.reproduce import paper
from hpcsubset.reproduce.report.drawing import lattice_label
from hpcsubset.reproduce.report.findings import Findings
from hpcsubset.reproduce.report.section import DataRow, Section, image, markdown_table
from hpcsubset.search.result import SearchResult


def section(findings: Findings, figures: Path) -> Section:
    results = {str(each.model.lattice): each for each in findings.searches("positivity-").values()}
    _draw(results, figures / "positivity")
    lines = [
        (
            lattice,
            f"3^{len(result.model.subset.groups)}",
            len(result.random_ratios),
            result.random_negatives,
            f"{result.ratio:.4g}",
            f"{np.median(result.random_ratios):.4g}",
        )
        for lattice, result in results.items()
    ]
    blocks = [
        f"Haar-random link fields at mu = {paper.MU}, m = 0 and beta = 0. The paper found no "
        "negative weight among 200 fields on each lattice. The ratio is Re sigma over the mean "
        "of |w| in the subset.",
        markdown_table(
            ("lattice", "members", "fields", "negative", "least ratio", "median ratio"), lines
        ),
        image("positivity", "The distribution of the ratio over random fields"),
    ]
    rows: list[DataRow] = [
        {"lattice": lattice, "mu": result.mu, "field": number, "ratio": ratio}
        for lattice, result in results.items()
        for number, ratio in enumerate(result.random_ratios.tolist())
    ]
    negative = sum(result.random_negatives for result in results.values())
    verdict = (
        f"{negative} of {len(rows)} random fields have a negative weight. "
        f"The least ratio is {min(result.ratio for result in results.values()):.4g}."
    )
    return Section("Positivity in three and four dimensions", verdict, blocks, {"positivity": rows})


def _draw(results: dict[str, SearchResult], stem: Path) -> None:
    with figure(stem) as canvas:
        axes = canvas.subplots()
        least = min(0.0, *(result.ratio for result in results.values()))
        edges = np.linspace(least, 1, 51).tolist()
        for lattice, result in results.items():
            axes.hist(result.random_ratios, edges, histtype="step", label=lattice_label(lattice))
        axes.set(xlabel=r"$\mathrm{Re}\,\sigma\,/\,\overline{|w|}$", ylabel="random fields")
        axes.set_xlim(least, 1)
        axes.margins(y=0.3)
        axes.legend()
