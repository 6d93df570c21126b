"""What a section of the report reads and returns, and the words and tables that all share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.point import CONFIDENCE, PointAnalysis, analyze_point
from hpcsubset.display.tables import sign_text
from hpcsubset.reproduce.paper import Printed
from hpcsubset.reproduce.tasks import run_file
from hpcsubset.search.result import SearchResult
from hpcsubset.storage.runs.run_file import read_run

DataRow = dict[str, object]

FAR = 4.0  # standard errors, from which on a result is named as a disagreement
BOUND_NOTE = (
    'An entry "1 (> x)" had no negative weight, and x is its binomial lower bound at '
    f"{CONFIDENCE:.0%} confidence."
)


@dataclass(frozen=True)
class Findings:
    """What the finished tasks found."""

    output: Path
    search_results: Mapping[str, SearchResult]

    def points(self, name: str, mu: Sequence[float] | None = None) -> list[PointAnalysis]:
        """Those of one run file, as `hpcsubset analyze --exact always` gives them."""
        run = read_run(run_file(self.output, name))
        return [analyze_point(point, exact="always", mu=mu) for point in run.points]

    def searches(self, prefix: str) -> dict[str, SearchResult]:
        return {name: each for name, each in self.search_results.items() if name.startswith(prefix)}


@dataclass(frozen=True)
class Section:
    title: str
    verdict: str  # the result in a sentence or two
    blocks: list[str]  # Markdown paragraphs, tables and figures
    data: dict[str, list[DataRow]] = field(default_factory=dict)  # by the name of its CSV file


def markdown_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def image(name: str, description: str) -> str:
    return f"![{description}](figures/{name}.png)"


def sample_range(points: Iterable[PointAnalysis]) -> str:
    counts = [point.steps for point in points]
    return " to ".join(map(str, sorted({min(counts), max(counts)})))


def pull_text(pull: float | None) -> str:
    return "" if pull is None else f"{pull:+.1f}"


def pull_verdict(pulls: dict[str, float | None], what: str, reference: str) -> str:
    """How the named pulls lie, with every one that is past `FAR`. None stands for no pull."""
    known = {name: pull for name, pull in pulls.items() if pull is not None}
    if not known:
        return f"None of the {what} has a pull against {reference}."
    far = [f"{name} ({pull:+.1f})" for name, pull in known.items() if abs(pull) > FAR]
    rms = (sum(pull**2 for pull in known.values()) / len(known)) ** 0.5
    text = (
        f"{len(known) - len(far)} of {len(known)} {what} lie within {FAR:g} standard errors of "
        f"{reference} (root-mean-square pull {rms:.2f}"
    )
    if far:
        return f"{text}). These do not: {', '.join(far)}."
    return f"{text}, largest {max(known.values(), key=abs):+.1f})."


def point_columns(point: PointAnalysis) -> DataRow:
    """The columns that say which chains a row comes from."""
    model = point.model
    return {
        "lattice": str(model.lattice),
        "mu": model.mu,
        "beta": model.beta,
        "subset": model.subset.name,
        "ensemble": point.ensemble,
        "samples": point.steps,
        "negative_weights": point.negative_weights,
    }


def density_columns(density: Estimate) -> DataRow:
    return {
        "density": density.value,
        "density_error": density.error,
        "density_exact": density.exact,
        "density_pull": density.pull,
    }


def warning_column(point: PointAnalysis) -> DataRow:
    return {"warnings": " | ".join(point.warnings)}


@dataclass(frozen=True)
class Factor:
    """A measured reweighting factor, alone or beside the paper's.

    Where no weight was negative, the error is the distance to the 68% binomial bound.
    """

    point: PointAnalysis
    printed: Printed | None = None

    @property
    def estimate(self) -> Estimate:
        return self.point.observables["sign"]

    @property
    def both_positive(self) -> bool:
        """Whether neither this run nor the paper met a negative weight."""
        return self.point.sign_lower_bound is not None and self.printed == (1, 0)

    @property
    def pull(self) -> float | None:
        """The difference from the paper, in combined standard errors."""
        value, error = self.estimate.value, self.estimate.error
        if self.printed is None or self.both_positive or value is None or not error:
            return None
        return (value - self.printed.value) / math.hypot(error, self.printed.error)

    def __str__(self) -> str:
        return sign_text(self.point)

    def columns(self) -> DataRow:
        row = point_columns(self.point) | {
            "factor": self.estimate.value,
            "factor_error": self.estimate.error,
            "factor_lower_bound": self.point.sign_lower_bound,
            "tau_int": self.estimate.tau_int,
        }
        if self.printed:
            value, error = self.printed
            row |= {"paper": value, "paper_error": error, "pull": self.pull}
        return row
