"""Results from run files: estimates with their errors, as a table, figures and an export."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcsubset.analysis.beta.scan import find_beta_scans, require_reweightable
from hpcsubset.analysis.beta.transition import PeakSearch
from hpcsubset.analysis.merging import merge
from hpcsubset.analysis.observables import why_missing
from hpcsubset.analysis.point import PointAnalysis, analyze_point
from hpcsubset.analysis.results import analyze_points
from hpcsubset.analysis.reweighting import mu_text
from hpcsubset.api.plot import plot_target, read_axis, read_names, save_figures
from hpcsubset.api.run_files import (
    SELECT,
    FileName,
    Source,
    check_discard,
    discard_notes,
    read_selected,
    run_files,
    without_chains,
)
from hpcsubset.display import export
from hpcsubset.display.spreadsheet import as_csv, line_csv
from hpcsubset.display.tables import Results
from hpcsubset.errors import InputError, writing
from hpcsubset.exact.solver import EFFORTS
from hpcsubset.inputs import values
from hpcsubset.inputs.options import Given, keywords_of, like_command, read_keys
from hpcsubset.inputs.selection import read_selection
from hpcsubset.physics.model import MAX_BETA, MAX_MU
from hpcsubset.storage.runs.run_file import PointRecord
from hpcsubset.text import print_json

_APART = (
    ("mu", "beta", "transition"),
    ("beta", "transition", "by_chain", "pyerrors"),
    ("transition", "against"),
    ("json", "csv"),
)
"""Options of which only one can be given."""

_Merged = Sequence[tuple[PointRecord, list[str]]]


@like_command(
    "analyze",
    files="run files, folders of them, or what `run` or `transition` has returned. Jobs may still "
    "be writing them. Chains of equal parameters are merged",
    select=SELECT,
    plot="a folder for all figures, as PNG and PDF, or a .png or .pdf file for that of the scan",
    pyerrors="a .json or .json.gz file for the observables, in the format of pyerrors",
    json="also print the results as JSON",
    csv="also print the results as CSV",
    progress="a function that is called with the number of figures drawn and their total",
)
def analyze(
    *files: Source | Sequence[Source],
    discard: int = 0,
    select: str | Mapping[str, object] | None = None,
    without: str | Sequence[str] | None = None,
    by_chain: bool = False,
    mu: complex | str | Sequence[complex] | None = None,
    beta: float | str | Sequence[float] | None = None,
    transition: bool = False,
    exact: str = "quick",
    observables: str | Sequence[str] | None = None,
    against: str | None = None,
    plot: FileName | None = None,
    pyerrors: FileName | None = None,
    json: bool = False,
    csv: bool = False,
    progress: Callable[[float, float], None] | None = None,
) -> list[Any]:
    """The observables of each parameter point, with errors that include autocorrelations.

    Returns a list that shows as a table, with one `PointAnalysis` per point. With `beta`, it has
    one per scan and value, and with `transition` one `Transition` per scan. Bad input raises
    InputError before anything is written.
    """
    keywords = keywords_of("analyze", locals())
    return analysis(read_keys("analyze", keywords.items()) | {"files": files}, progress)


def analysis(
    given: Given,
    progress: Callable[[float, float], None] | None,
    show: Callable[[Results], None] = lambda _: None,
) -> Results:
    """`analyze` for options that have been read. The results are shown before a file is written."""
    _check(given)
    effort = values.word("exact", given.get("exact", "quick"), EFFORTS)
    names = read_names(given.get("observables"), is_line=given.get("transition", False))
    against = read_axis(given.get("against"))
    figures = plot_target(given["plot"]) if "plot" in given else None
    target = _pyerrors_file(given["pyerrors"]) if "pyerrors" in given else None

    paths, first = run_files(*given["files"]), given.get("discard", 0)
    runs, notes = read_selected(paths, read_selection("select", given.get("select")))
    runs, left_out = without_chains(runs, given.get("without", ()))
    merged = merge(runs)
    check_discard(first, max(chain.steps for record, _ in merged for chain in record.chains))
    found = _of_scans if given.get("transition") or "beta" in given else _of_points
    results = Results(
        (
            replace(each, notes=(*notes, *left_out, *each.notes, *_missing(each, names)))
            for each in found(merged, first, given, effort)
        ),
        names,
    )
    if given.get("json"):
        print_json([each.summary() for each in results])
    if given.get("csv"):
        is_line = given.get("transition")
        print(line_csv(results) if is_line else as_csv(results, reweighted="mu" in given), end="")
    show(results)
    if figures:
        save_figures(results, figures, names, against, effort, progress)
    if target:
        with writing(target):
            export.write_pyerrors(results, target)
    return results


def _of_points(merged: _Merged, first: int, given: Given, effort: str) -> Iterator[Any]:
    mu = given.get("mu")
    if given.get("by_chain"):
        merged = [
            (PointRecord(replace(r.point, model=r.model.with_subset(c.subset.name)), (c,)), lines)
            for r, lines in merged
            for c in r.chains
        ]
        results = [
            replace(each, file=(origin := record.chains[0].origin).file, chain=origin.number)
            for record, _ in merged
            for each in [analyze_point(record.without_first(first), exact=effort, mu=mu)]
        ]
    else:
        records = [record.without_first(first) for record, _ in merged]
        results = analyze_points(records, exact=effort, mu=mu)
    for (whole, warnings), each in zip(merged, results, strict=True):
        notes = (*discard_notes(first, whole.chains), *each.notes)
        yield replace(each, warnings=(*warnings, *each.warnings), notes=notes)


def _of_scans(merged: _Merged, first: int, given: Given, effort: str) -> Iterator[Any]:
    scans = find_beta_scans([(record.without_first(first), lines) for record, lines in merged])
    require_reweightable(scans)
    notes = discard_notes(first, [chain for record, _ in merged for chain in record.chains])
    for scan in scans:
        own = (
            map(scan.reweighted, given["beta"])
            if "beta" in given
            else [PeakSearch(scan).transition()]
        )
        yield from (replace(each, notes=(*notes, *each.notes)) for each in own)


def _missing(result: object, names: Sequence[str]) -> Iterator[str]:
    if isinstance(result, PointAnalysis) and result.steps:
        for name in (name for name in names if name not in result.observables):
            why = (
                "needs a scan in mu from 0"
                if name == "pressure"
                else why_missing(result.sources[0].point, name)
            )
            yield f"observables names the {name}, which {why}"


def _check(given: Given) -> None:
    for names in _APART:
        if len(found := [name for name in names if given.get(name)]) > 1:
            first, second = (f"--{name.replace('_', '-')}" for name in found[:2])
            raise InputError(f"{first} and {second} do not go together: choose one")
    for name, limit in (("mu", MAX_MU), ("beta", MAX_BETA)):
        if abs(furthest := max(given.get(name, [0]), key=abs)) > limit:
            raise InputError(f"{name} must be at most {limit:g} in size, not {mu_text(furthest)}")
    if any(mu.real for mu in given.get("mu", ())) and any(mu.imag for mu in given["mu"]):
        raise InputError("mu has real and imaginary values: reweight to one kind at a time")


def _pyerrors_file(typed: object) -> Path:
    path = values.path("pyerrors", typed)
    if not path.name.endswith(export.SUFFIXES) or os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"pyerrors names the file to write, such as results.json.gz, not {path}")
    values.writable_folder("pyerrors", path.parent)
    return path
