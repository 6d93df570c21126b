"""What a part hands to the report, and the words and tables that all parts share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.point import PointAnalysis

DataRow = dict[str, object]

FAR = 4.0  # standard errors, from which on a result is named as a disagreement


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
