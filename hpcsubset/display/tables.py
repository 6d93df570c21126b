"""Results as tables for people to read."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from html import escape
from typing import Any

from hpcsubset.analysis.beta import transition
from hpcsubset.analysis.beta.line import Line, find_lines
from hpcsubset.analysis.beta.transition import Transition
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.point import PointAnalysis, as_typed, floored
from hpcsubset.display.names import SAMPLING, SHOWN, Result, rank
from hpcsubset.text import heading
from hpcsubset.text import table as aligned

_Column = tuple[object, ...]  # its head, and a cell for each result
_Place = dict[str, object]  # the parameters that tell a result from the others

_NUMBER = r"-?\d[-+\d.ej()]*"
_NUMBERS = re.compile(rf"(?<![^ (]){_NUMBER}(, {_NUMBER})*(?![^ ,;:])")
_WIDEST = 132  # characters


class Results(list[Any]):
    """What `analyze` returns: a list that shows as a table, at the prompt and in a notebook."""

    def __init__(self, results: Iterable[Result] = (), observables: Sequence[str] = ()) -> None:
        super().__init__(results)
        self.observables = tuple(observables)  # the columns, if they were chosen

    def __repr__(self) -> str:
        return table(self, self.observables) if self else "[]"

    def _repr_html_(self) -> str:
        if not self:
            return "[]"
        rows = [_only(each, self.observables) for each in sorted(self, key=rank)]
        common, scanned = _common_and_scanned(rows)
        marks, footnotes = _footnotes(rows, scanned)
        groups: list[list[_Column]] = [
            _places(scanned),
            *_result_columns(rows, self.observables),
            [("warnings", *marks)],
        ]
        head, *body = zip(*_filled([column for group in groups for column in group]), strict=True)
        lines = (
            "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row)
            for tag, row in (("th", head), *(("td", row) for row in body))
        )
        below = (f"<p>{escape(line)}</p>" for line in (*footnotes, *notes(rows), *_fits(rows)))
        cells = "".join(f"<tr>{line}</tr>" for line in lines)
        return f"<table><caption>{escape(heading(common))}</caption>{cells}</table>{''.join(below)}"


def table(results: Sequence[Result], names: Sequence[str] = (), *, compact: bool = True) -> str:
    """One row per result, with the observables of these `names`, or else with all.

    A single result gets all details, as do all if not `compact`.
    """
    rows = [_only(each, names) for each in sorted(results, key=rank)]
    if len(rows) == 1 or not compact:
        return "\n\n".join(map(repr, rows))
    common, scanned = _common_and_scanned(rows)
    marks, footnotes = _footnotes(rows, scanned)
    *groups, last = _result_columns(rows, names)
    blocks = _blocks(_places(scanned), [*groups, [*last, ("warnings", *marks)]])
    if points := [each for each in rows if isinstance(each, PointAnalysis)]:
        blocks += _numbered_blocks(points, scanned)
        if betas := {beta for each in points for beta in each.reweighted_from_beta or ()}:
            blocks.append(f"  reweighted from beta = {', '.join(map(str, sorted(betas)))}")
    below = [f"  {line}" for line in (*footnotes, *notes(rows))]
    return "\n".join([heading(common), "\n\n".join(blocks), *below, *_fits(rows)])


def _only(result: Result, names: Sequence[str]) -> Result:
    if not names:
        return result
    if isinstance(result, PointAnalysis):
        result = replace(result, canonical=None, cumulants=None, imaginary_cumulants=None)
        result = replace(result, warnings=result.warnings_on(*names))
    return replace(result, observables={n: result.observables.get(n, Estimate()) for n in names})


def _common_and_scanned(rows: Sequence[Result]) -> tuple[_Place, list[_Place]]:
    typed = [as_typed(row.place) for row in rows]
    common = {k: v for k, v in typed[0].items() if all(each[k] == v for each in typed)}
    return common, [{k: v for k, v in each.items() if k not in common} for each in typed]


def _places(scanned: Sequence[_Place]) -> list[_Column]:
    return [(name, *(row[name] for row in scanned)) for name in scanned[0]]


def sign_text(result: Result) -> str:
    """The mean sign, or its lower bound where no weight was negative."""
    bound = result.sign_lower_bound if isinstance(result, PointAnalysis) else None
    return str(result.observables["sign"]) if bound is None else f"1 (> {floored(bound)})"


def _result_columns(rows: Sequence[Result], names: Sequence[str]) -> Iterator[list[_Column]]:
    """Each observable with its pulls. Unless it is named, not one that vanishes in every row."""
    yield [("steps", *(row.steps for row in rows))]
    for name in names or (transition.NAMES if isinstance(rows[0], Transition) else SHOWN):
        found = [row.observables.get(name, Estimate()) for row in rows]
        if name == "sign":
            yield [(name, *map(sign_text, rows))]
        elif names or any(each.value is not None and not each.is_zero for each in found):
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


def _filled(columns: Sequence[_Column]) -> list[_Column]:
    return [column for column in columns if set(column[1:]) != {""}]


def _aligned(columns: Sequence[_Column]) -> str:
    return aligned(("", *row) for row in zip(*_filled(columns), strict=True))


def _numbered_blocks(points: Sequence[PointAnalysis], scanned: Sequence[_Place]) -> Iterator[str]:
    """The canonical ratios, and the cumulants at mu = 0."""
    for heads, found in (
        (("b", "Z_b/Z_0"), [point.canonical for point in points]),
        (("order", "cumulant"), [None if point.model.mu else point.cumulants for point in points]),
    ):
        rows = [
            (*place.values(), n, each, f"{each.exact:.7g}" if each.exact else "", _pull_text(each))
            for own, place in zip(found, scanned, strict=True)
            for n, each in (own or {}).items()
            if each.value
        ]
        if rows:
            yield _aligned(list(zip((*scanned[0], *heads, "exact", "pull"), *rows, strict=True)))


def _footnotes(rows: Sequence[Result], scanned: Sequence[_Place]) -> tuple[list[str], list[str]]:
    """The marks of each row, and the warnings, with one number for each kind."""
    marks, footnotes = [""] * len(rows), []
    for number, cases in enumerate(_kinds([row.warnings for row in rows]), 1):
        for row in {row for own in cases.values() for row in own}:
            marks[row] += f"[{number}]"
        for text, own in cases.items():
            place = f" (for {_rows_text(own, scanned)})" if len(cases) > 1 and scanned[0] else ""
            footnotes.append(f"[{number}] warning{place}: {text}")
    return marks, footnotes


def notes(rows: Sequence[Result]) -> Iterator[str]:
    _, scanned = _common_and_scanned(rows)
    for cases in _kinds([row.notes for row in rows]):
        text, own = next(iter(cases.items()))
        alike = [row for each in cases.values() for row in each]
        yield (
            f"note: {text}"
            if len(own) == len(rows)
            else f"note (for {_rows_text(alike, scanned)}): {text}"
        )


def _rows_text(rows: Sequence[int], scanned: Sequence[_Place]) -> str:
    return heading(scanned[rows[0]]) + (f", and alike for {len(rows) - 1} more" if rows[1:] else "")


def _kinds(lines: Sequence[Sequence[str]]) -> Iterable[dict[str, list[int]]]:
    """The texts of all rows, each with its rows, grouped where they differ only in numbers."""
    kinds: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, texts in enumerate(lines):
        for text in dict.fromkeys(texts):
            kinds[_NUMBERS.sub("", text)][text].append(row)
    return kinds.values()


def _fits(rows: Sequence[Result]) -> Iterator[str]:
    lines = find_lines([each for each in rows if isinstance(each, Transition)])
    for line in (line for line in lines if line.fit):
        place = heading({name: line.parameters[name] for name in ("lattice", "mass")})
        yield f"Fit{f' for {place}' * (len(lines) > 1)}: {_formula(line)}"


def _formula(line: Line) -> str:
    assert line.fit is not None
    terms = (f"{x} (mu/T)^{2 * k}" if k else str(x) for k, x in enumerate(line.fit.coefficients))
    text = f"beta_c = {' + '.join(terms)}".replace("+ -", "- ")
    if not line.fit.freedom:
        return text
    quality = f"chi^2 = {line.fit.chi_square:.1f} for {line.fit.freedom} degrees of freedom"
    return f"{text}, with {quality}{', which is poor' * line.fit.is_poor}"
