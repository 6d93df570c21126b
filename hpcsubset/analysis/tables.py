"""Results as text: names of points, a table to read, and CSV."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.observables import FIRST_NAMES, NAMES
from hpcsubset.analysis.point import CONFIDENCE, PointAnalysis
from hpcsubset.analysis.reweighting import Neighbours
from hpcsubset.physics.model import Model
from hpcsubset.storage.runs.run_file import PointRecord

_COUNTS = ("chains", "steps", "effective_samples", "acceptance", "negative_weights", "passages")
_LIMITS = {
    "statistics": "too few samples carry the weight beyond it",
    "rounding": "rounding hides the canonical weights needed beyond it",
    "grid": "nothing beyond it was tried",
}


def table(points: Sequence[PointAnalysis]) -> str:
    """A paragraph for each point, with its warnings."""
    return "\n\n".join("\n".join(_paragraph(point)) for point in points)


def heading(point: PointAnalysis) -> str:
    return ", ".join(f"{name} {value}" for name, value in point.parameters.items())


def label(point: PointRecord, *, with_mu: bool = True) -> str:
    """Such as 4x4_mu0.3_m0.1_tslice. Defaults are left out, and different points never collide."""
    model = point.model
    numbers = {"mu": model.mu.real if with_mu else None, "m": model.mass, "beta": model.beta}
    parts = [
        f"{name}{number!r}".removesuffix(".0")
        for name, number in numbers.items()
        if number or (name == "mu" and with_mu)
    ]
    if model.flavours > 1:
        parts.append(f"nf{model.flavours}")
    if model.periodic:
        parts.append("periodic")
    if model.subset != Model(model.lattice).subset:
        parts.append(model.subset.name.replace(":", "").replace(",", "-"))
    if point.ensemble != "subset":
        parts.append(point.ensemble)
    return "_".join([str(model.lattice), *parts])


def as_csv(points: Sequence[PointAnalysis], *, reweighted: bool = False) -> str:
    """A row for each point and, if `reweighted`, for each of its densities at other mu.

    The columns never change, and what is unknown is left empty.
    """
    rows = []
    for point in points:
        rows.append(_csv_row(point))
        if reweighted and point.neighbours:
            rows += [
                point.parameters
                | {"mu": mu, "reweighted_from": point.model.mu}
                | _csv_cells("density", density)
                for mu, density in point.neighbours.densities.items()
            ]
    return csv_text(rows)


def csv_text(rows: Sequence[dict[str, object]]) -> str:
    """With the keys of the first row as its header."""
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _csv_row(point: PointAnalysis) -> dict[str, object]:
    row = point.parameters | {name: getattr(point, name) for name in _COUNTS}
    for name in NAMES:
        row |= _csv_cells(name, point.observables.get(name, Estimate()))
        if name == FIRST_NAMES[-1]:  # so that a new observable moves no column
            row |= {"sign_lower_bound": point.sign_lower_bound, "reweighted_from": None}
            row["warnings"] = " | ".join(point.warnings)
    return row


def _csv_cells(name: str, estimate: Estimate) -> dict[str, object]:
    return {f"{name}_{key}".removesuffix("_value"): cell for key, cell in asdict(estimate).items()}


def _paragraph(point: PointAnalysis) -> Iterator[str]:
    yield heading(point)
    if point.steps:
        yield "  " + ", ".join(_counts(point))
        yield _line("observable", "value", "tau_int", "exact", "pull")
        for name, estimate in point.observables.items():
            if name == "sign" and point.sign_lower_bound is not None:
                bound = f"above {floored(point.sign_lower_bound)} at {CONFIDENCE:.0%} confidence"
                yield f"{_line(name, '1'):<38}{bound}"
            else:
                yield _estimate_line(name, estimate)
    if point.neighbours:
        yield from _neighbours(point.neighbours)
    for warning in point.warnings:
        yield f"  warning: {warning}"


def _counts(point: PointAnalysis) -> Iterator[str]:
    yield f"steps {point.steps}"
    yield f"chains {point.chains}"
    yield f"acceptance {point.acceptance:.3f}"
    yield f"negative weights {point.negative_weights}"
    if point.passages is not None:
        yield f"passages {point.passages}"


def floored(bound: float) -> str:
    """With two digits of its distance from 1, which rounding must not turn into 0."""
    decimals = 1 - int(f"{1 - bound:e}".partition("e")[2])
    return f"{bound * 10**decimals // 1 / 10**decimals:.{decimals}f}"


def _neighbours(nearby: Neighbours) -> Iterator[str]:
    if nearby.densities:
        yield _line("at mu", "density", "tau_int", "exact", "pull")
    for mu, density in nearby.densities.items():
        yield _estimate_line(f"{mu:g}", density)
    if nearby.overlap is None:
        yield f"  no reweighting in mu: the {nearby.limits[0]} of this run does not allow it"
        return
    for way, end, limit in zip(("down", "up"), nearby.overlap, nearby.limits, strict=True):
        yield f"  the overlap reaches {way} to mu = {end:g}: {_LIMITS[limit]}"


def _estimate_line(name: str, estimate: Estimate) -> str:
    tau = None if estimate.is_constant else estimate.tau_int
    numbers = (tau, ".2f"), (estimate.exact, ".7g"), (estimate.pull, "+.2f")
    cells = ("" if number is None else format(number, form) for number, form in numbers)
    return _line(name, str(estimate), *cells)


def _line(name: str, value: str, tau: str = "", exact: str = "", pull: str = "") -> str:
    return f"  {name:<15} {value:<19} {tau:>7}  {exact:>13}  {pull:>6}".rstrip()
