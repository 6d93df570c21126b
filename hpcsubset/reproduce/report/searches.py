"""The sections on searches for negative weights."""

import math
from pathlib import Path

import numpy as np

from hpcsubset.display.style import figure, lattice_label
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.exact.closed_forms import counterexample
from hpcsubset.physics.model import Model
from hpcsubset.reproduce import paper
from hpcsubset.reproduce.report.section import DataRow, Findings, Section, image, markdown_table
from hpcsubset.reproduce.tasks import RUNS
from hpcsubset.search.result import FIELD, SearchResult

_HEADER = ("case", "ratio", "starts", "evaluations", "least at random", "least", "at mu", "sign")


def positivity_section(findings: Findings, figures: Path) -> Section:
    """Full subsets of random fields in three and four dimensions."""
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


def conjecture_section(findings: Findings, figures: Path) -> Section:
    """The smallest ratio that the search found on each lattice."""
    results = findings.searches("search-")
    inside = {name: each for name, each in results.items() if not _departures(each.model)}
    controls = {name: each for name, each in results.items() if name not in inside}
    blocks = [
        "The paper conjectures that full subsets have positive weights for one flavour, at "
        "beta = 0 and with antiperiodic time. Here Re sigma is minimised over the links and mu at "
        "m = 0, as a ratio to the mean of |w| (abs_mean) or to the sum of the moduli of its "
        "canonical terms (canonical). A search proves nothing: it sees a few local minima, and "
        "there may be lower ones.",
        markdown_table(_HEADER, map(_line, inside.values())),
        "The conjecture is false on 4x2x2, where a short search can miss the negative fields. On "
        "massless Nt x 2 the weight is never negative, so a ratio there shows only how far the "
        "minimiser converged. The manual's docs/internals/search.md has the field and the proof.",
        "Outside the conjecture negative weights are known to exist, so these searches test the "
        "method. A weight counts as negative only once a second computation has confirmed it.",
        markdown_table(_HEADER, map(_line, controls.values())),
        f"The worst field of each is `{RUNS}/search-*/{FIELD}`, which `hpcsubset weight` reads.",
    ]
    found = sum(each.verdict == "negative" for each in controls.values())
    verdict = (
        f"{_known_field()} {_verdict(inside)} A search that finds nothing proves nothing. Outside "
        f"the conjecture, {found} of {len(controls)} searches found a negative weight."
    )
    rows = [_columns(result) for result in results.values()]
    return Section(
        "Past the paper: a search for negative weights", verdict, blocks, {"search": rows}
    )


def _departures(model: Model) -> list[str]:
    """What puts a model outside the conjecture."""
    ways = {
        "periodic time": model.periodic,
        f"{model.subset} subset": model.subset != Model(model.lattice).subset,
        f"beta = {model.beta:g}": model.beta != 0,
        f"{model.flavours} flavours": model.flavours != 1,
    }
    return [way for way, applies in ways.items() if applies]


def _verdict(inside: dict[str, SearchResult]) -> str:
    sentences = [
        f"The field in `{RUNS}/{name}/{FIELD}` has the ratio {each.ratio:.3g} at mu = {each.mu!r}"
        + (
            ": a confirmed counterexample to the conjecture."
            if each.verdict == "negative"
            else ", whose sign could not be confirmed."
        )
        for name, each in inside.items()
        if each.verdict != "positive"
    ]
    none_found = f"The searches on {len(inside)} lattices found no negative weight."
    return " ".join(sentences) or none_found


def _known_field() -> str:
    model, links = counterexample()
    sums = sum_alone(make_engine(model), links, model.subset, Extras.NONE)
    return (
        f"The known counterexample on {model.lattice}, evaluated at mu = {model.mu}, has "
        f"Re sigma = {sums.sigma.real * math.exp(sums.log_scale):.5g} and the ratio "
        f"{sums.sigma.real / sums.abs_mean:.3g}."
    )


def _line(result: SearchResult) -> tuple[object, ...]:
    return (
        ", ".join((str(result.model.lattice), *_departures(result.model))),
        result.denominator,
        len(result.starts),
        _evaluations(result),
        f"{result.random_ratio:.3g}",
        f"{result.ratio:.3g}",
        f"{result.mu:.3f}",
        result.verdict,
    )


def _columns(result: SearchResult) -> DataRow:
    return result.model.parameters() | {
        "denominator": result.denominator,
        "fields": len(result.random_ratios),
        "random_ratio": result.random_ratio,
        "starts": len(result.starts),
        "evaluations": _evaluations(result),
        "ratio": result.ratio,
        "verdict": result.verdict,
    }


def _evaluations(result: SearchResult) -> int:
    return sum(descent.evaluations for descent in result.starts)
