"""Results as CSV. A column keeps its place in every later release, so new ones go last."""

import csv
import io
from collections.abc import Mapping, Sequence

from hpcsubset.analysis.beta.transition import Transition
from hpcsubset.analysis.cumulants import ORDERS
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.observables import FIRST_NAMES, NAMES
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.analysis.reweighting import mu_text

_COUNTS = ("chains", "steps", "effective_samples", "acceptance", "negative_weights", "passages")
_FORMULA_MARKS = ("=", "+", "-", "@")  # with which a spreadsheet would evaluate a cell
_OF_RUNS = {
    "files": "file",
    "versions": "versions",
    "seeds": "seed",
    "starts": "start",
    "warmups": "warmup",
}


def as_csv(points: Sequence[PointAnalysis], *, reweighted: bool = False) -> str:
    """A row for each point and, if `reweighted`, for each of its densities at other mu.

    The columns are fixed, but for those of Z_b / Z_0. What is unknown is left empty.
    """
    baryons = sorted({b for point in points for b in point.canonical or ()})
    rows = []
    for point in points:
        rows.append(_csv_row(point, baryons))
        if reweighted and point.neighbours:
            own = point.model.mu
            rows += [
                point.parameters
                | _mu_cells(mu)
                | {"reweighted_from": own if own.imag == 0 else mu_text(own)}
                | _csv_cells(point.neighbours.observable, density)
                for mu, density in point.neighbours.densities.items()
            ]
    return csv_text(rows)


def line_csv(transitions: Sequence[Transition]) -> str:
    rows = []
    for each in transitions:
        row = each.parameters | _mu_cells(each.model.mu) | {"steps": each.steps}
        for name, found in each.observables.items():
            row |= {name: found.value, f"{name}_error": found.error}
        row |= {"warnings": " | ".join(each.warnings), "notes": " | ".join(each.notes)}
        rows.append(row | _run_cells(each.runs))
    return csv_text(rows)


def csv_text(rows: Sequence[dict[str, object]]) -> str:
    """With the keys of the first row as its header."""
    content = io.StringIO()
    writer = csv.DictWriter(content, rows[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _inert(cell) for name, cell in row.items()} for row in rows)
    return content.getvalue()


def _inert(cell: object) -> object:
    """Text, such as a file's name, must stay text in a spreadsheet."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_MARKS)
    return f"'{cell}" if is_formula else cell


def _csv_row(point: PointAnalysis, baryons: Sequence[int]) -> dict[str, object]:
    row = point.parameters | {name: getattr(point, name) for name in _COUNTS}
    for name in NAMES:
        row |= _csv_cells(name, point.observables.get(name, Estimate()))
        if name == FIRST_NAMES[-1]:  # so that a new observable moves no column
            row |= {"sign_lower_bound": point.sign_lower_bound, "reweighted_from": None}
            row["warnings"] = " | ".join(point.warnings)
            row |= _mu_cells(point.model.mu) | {"notes": " | ".join(point.notes)}
            row |= _csv_cells("pressure", point.observables.get("pressure", Estimate()))
        if name == "imaginary_polyakov":  # the last that stood before these in a release
            for b in baryons:
                row |= _csv_cells(f"canonical_{b}", (point.canonical or {}).get(b, Estimate()))
            row["reweighted_from_beta"] = " ".join(map(str, point.reweighted_from_beta or ()))
    for order in ORDERS:
        row |= _csv_cells(f"cumulant_{order}", (point.cumulants or {}).get(order, Estimate()))
    return row | _run_cells(point.runs) | {"chain": point.chain}


def _run_cells(runs: Sequence[Mapping[str, object]]) -> dict[str, object]:
    """Each cell has one entry for each run."""

    def text(entry: object) -> str:
        return " ".join(entry) if isinstance(entry, list) else str(entry)

    return {head: " | ".join(text(run[key]) for run in runs) for head, key in _OF_RUNS.items()}


def _mu_cells(mu: complex) -> dict[str, object]:
    return {"mu": mu.real, "imaginary_mu": mu.imag}


def _csv_cells(name: str, estimate: Estimate) -> dict[str, object]:
    return {
        f"{name}_{key}".removesuffix("_value"): cell for key, cell in estimate.summary().items()
    }
