"""Results as text: names of points, a table to read, and CSV."""

import csv
import hashlib
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.observables import FIRST_NAMES, NAMES
from hpcsubset.analysis.point import MIXED, PointAnalysis, as_typed, floored
from hpcsubset.analysis.reweighting import mu_text
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.text import heading
from hpcsubset.text import table as aligned

SAMPLING = ("subset", "ensemble")  # the parameters that change no observable but the sign
_THERMODYNAMICS = ("pressure", "density", "imaginary_density", "phase_quenched_density")
SHOWN = tuple(dict.fromkeys(("sign", *_THERMODYNAMICS, "number_susceptibility", *NAMES)))
"""All observables, in the order for people to read."""

_Column = tuple[object, ...]  # its head, and a cell for each point
_Place = dict[str, object]  # the parameters that tell a point from the others

_COUNTS = ("chains", "steps", "effective_samples", "acceptance", "negative_weights", "passages")
# In file names. A parameter that has no prefix here stands under its own name.
_PREFIXES = {"mass": "m", "flavours": "nf"} | dict.fromkeys(("lattice", "boundary", *SAMPLING), "")
_DEFAULTS = Model(Lattice((2,))).parameters() | {"lattice": None, "mu": None, "ensemble": "subset"}
_NUMBER = r"-?\d[-+\d.ej()]*"
_NUMBERS = re.compile(rf"(?<![^ (]){_NUMBER}(, {_NUMBER})*(?![^ ,;:])")
_WIDEST = 132  # characters
_LONGEST_LABEL = 160  # a file name has at most 255 bytes
_FORMULA_MARKS = ("=", "+", "-", "@")  # with which a spreadsheet would evaluate a cell


class Result(Protocol):
    """What a row of a table stands for."""

    @property
    def parameters(self) -> Mapping[str, object]: ...
    @property
    def warnings(self) -> Sequence[str]: ...
    @property
    def notes(self) -> Sequence[str]: ...


def table(points: Sequence[PointAnalysis], *, compact: bool = True) -> str:
    """One row per point of a scan. A single point gets all details, as do all if not `compact`."""
    if len(points) == 1 or not compact:
        return "\n\n".join(map(str, points))
    below = _canonical_block(points, _common_and_scanned(points)[1])
    if betas := dict.fromkeys(b for point in points for b in point.reweighted_from_beta or ()):
        below.append(f"  reweighted from beta = {', '.join(map(str, sorted(betas)))}")
    return rows_table(points, list(_result_columns(points)), below)


def rows_table(
    rows: Sequence[Result], groups: Sequence[Sequence[_Column]], below: Sequence[str] = ()
) -> str:
    """The parameters, these groups of columns, further blocks, and the warnings as footnotes."""
    common, scanned = _common_and_scanned(rows)
    places = [(name, *(row[name] for row in scanned)) for name in scanned[0]]
    marks, footnotes = _footnotes(rows, scanned)
    blocks = _blocks(places, [*groups[:-1], [*groups[-1], ("warnings", *marks)]])
    footnotes += [f"  {note}" for note in notes(rows)]
    return "\n".join([heading(common), "\n\n".join([*blocks, *below]), *footnotes])


def _common_and_scanned(points: Sequence[Result]) -> tuple[_Place, list[_Place]]:
    typed = [as_typed(point.parameters) for point in points]
    common = {k: v for k, v in typed[0].items() if all(each[k] == v for each in typed)}
    return common, [{k: v for k, v in each.items() if k not in common} for each in typed]


def sign_text(point: PointAnalysis) -> str:
    """The mean sign, or its lower bound where no weight was negative."""
    bound = point.sign_lower_bound
    return str(point.observables["sign"]) if bound is None else f"1 (> {floored(bound)})"


def _result_columns(points: Sequence[PointAnalysis]) -> Iterator[list[_Column]]:
    """Each observable with its pulls, but not those that vanish at every point."""
    yield [("steps", *(point.steps for point in points))]
    yield [("sign", *map(sign_text, points))]
    for name in SHOWN[1:]:
        found = [point.observables.get(name, Estimate()) for point in points]
        if any(each.value is not None and not each.is_zero for each in found):
            yield [(name, *found), ("pull", *map(_pull_text, found))]


def _pull_text(estimate: Estimate) -> str:
    return "" if estimate.pull is None else f"{estimate.pull:+.1f}"


def _blocks(places: list[_Column], groups: Sequence[Sequence[_Column]]) -> list[str]:
    """What does not fit beside the other columns goes below them, with the places repeated."""
    places_below = [column for column in places if column[0] not in SAMPLING] or places
    blocks = [[*places, *groups[0]]]
    for group in groups[1:]:
        if len(_aligned([*blocks[-1], *group]).partition("\n")[0]) > _WIDEST:
            blocks.append([*places_below] if _are_distinct(places_below) else [*places])
        blocks[-1] += group
    return [_aligned(block) for block in blocks]


def _are_distinct(columns: Sequence[_Column]) -> bool:
    return len(set(zip(*columns, strict=True))) == len(columns[0])


def _aligned(columns: Sequence[_Column]) -> str:
    rows = zip(*(column for column in columns if set(column[1:]) != {""}), strict=True)
    return aligned(("", *row) for row in rows)


def _canonical_block(points: Sequence[PointAnalysis], scanned: Sequence[_Place]) -> list[str]:
    rows = [
        (*place.values(), b, each, f"{each.exact:.7g}" if each.exact else "", _pull_text(each))
        for point, place in zip(points, scanned, strict=True)
        for b, each in (point.canonical or {}).items()
    ]
    head = (*scanned[0], "b", "Z_b/Z_0", "exact", "pull")
    return [_aligned(list(zip(head, *rows, strict=True)))] if rows else []


def _footnotes(points: Sequence[Result], scanned: Sequence[_Place]) -> tuple[list[str], list[str]]:
    """Each point's marks, and one footnote for each kind of warning."""
    marks, footnotes = [""] * len(points), []
    for number, cases in enumerate(_kinds([point.warnings for point in points]), 1):
        for row, _ in cases:
            marks[row] += f"[{number}]"
        row, warning = cases[0]
        is_same = all(text == warning for _, text in cases)
        place = "" if is_same else f" (numbers for {heading(scanned[row])})"
        footnotes.append(f"  [{number}] warning{place}: {warning}")
    return marks, footnotes


def notes(points: Sequence[Result]) -> Iterator[str]:
    """One line for each kind."""
    _, scanned = _common_and_scanned(points)
    for cases in _kinds([point.notes for point in points]):
        row, note = cases[0]
        if [text for _, text in cases] == [note] * len(points):
            yield f"note: {note}"
        else:
            others = f", and alike for {len(cases) - 1} more" if len(cases) > 1 else ""
            yield f"note (for {heading(scanned[row])}{others}): {note}"


def _kinds(lines: Sequence[Sequence[str]]) -> Iterable[list[tuple[int, str]]]:
    """The lines of all points, each with its row, grouped where they differ only in numbers."""
    kinds: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for row, texts in enumerate(lines):
        for text in texts:
            kinds[_NUMBERS.sub("", text)].append((row, text))
    return kinds.values()


def label(parameters: Mapping[str, object]) -> str:
    """A name for files, such as 4x4_mu0.3_m0.1_tslice. Different points never share one.

    Defaults are left out, and so is what `parameters` lacks.
    """
    texts = {k: f"{v[1]}j" if isinstance(v, list) else str(v) for k, v in parameters.items()}
    texts |= {name: MIXED for name, value in parameters.items() if value is None}
    parts = [
        _PREFIXES.get(name, name) + re.sub(r"\.0(?=j?$)|:", "", texts[name]).replace(",", "-")
        for name, default in _DEFAULTS.items()
        if parameters.get(name, default) != default
    ]
    whole = "_".join(parts)
    if len(whole) > _LONGEST_LABEL:
        return f"{whole[:_LONGEST_LABEL]}_{hashlib.sha256(whole.encode()).hexdigest()[:12]}"
    return whole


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
    return row


def _mu_cells(mu: complex) -> dict[str, object]:
    return {"mu": mu.real, "imaginary_mu": mu.imag}


def _csv_cells(name: str, estimate: Estimate) -> dict[str, object]:
    return {
        f"{name}_{key}".removesuffix("_value"): cell for key, cell in estimate.summary().items()
    }
