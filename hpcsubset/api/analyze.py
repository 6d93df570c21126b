"""Analyse run files: read, merge, estimate, and write what was asked for."""

import importlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hpcsubset.analysis import export
from hpcsubset.analysis.observables import Distribution, distribution, merge
from hpcsubset.analysis.point import PointAnalysis, analyze_point
from hpcsubset.errors import InputError, writing
from hpcsubset.exact.solver import EFFORTS
from hpcsubset.inputs import values
from hpcsubset.physics.model import MAX_MU
from hpcsubset.storage.runs.run_file import RunRecord, read_run

FileName = str | os.PathLike[str]


def analyze(
    *files: FileName | Sequence[FileName],
    mu: float | str | Sequence[float] | None = None,
    exact: str = "quick",
    plot: FileName | None = None,
    pyerrors: FileName | None = None,
) -> list[PointAnalysis]:
    """The observables of each parameter point in these run files, which may still be growing.

    `mu` says where to reweight the density to, for runs with canonical weights. `exact` is quick,
    always or never. `plot` names a folder for figures, and `pyerrors` a .json or .json.gz file for
    the observables with their fluctuations. Bad input raises InputError before anything is written.
    """
    names = [name for given in files for name in (given if values.is_list(given) else [given])]
    if not names:
        raise InputError("no run file was given: name one, such as run.h5")
    paths = [values.path("a run file", name) for name in names]
    effort = values.word("exact", exact, EFFORTS)
    wanted = None if mu is None else _neighbouring_mu(mu)
    folder = None if plot is None else values.writable_folder("plot", plot)
    target = None if pyerrors is None else _pyerrors_file(pyerrors)

    runs = [(path, read_run(path)) for path in paths]
    records = merge((path, point) for path, run in runs for point in run.points)
    results = [analyze_point(record, exact=effort, mu=wanted) for record in records]
    notes = _file_notes(runs)
    results = [
        replace(result, warnings=(*notes[distribution(record)], *result.warnings))
        for record, result in zip(records, results, strict=True)
    ]
    if target:
        with writing(target):
            export.write_pyerrors(records, target)
    if folder:
        plots = importlib.import_module("hpcsubset.analysis.plots")  # it loads matplotlib
        with writing(folder):
            plots.draw_all(list(zip(records, results, strict=True)), folder, effort)
    return results


def _file_notes(runs: Sequence[tuple[Path, RunRecord]]) -> dict[Distribution, list[str]]:
    notes: dict[Distribution, list[str]] = {}
    for path, run in runs:
        for point in run.points:
            found = notes.setdefault(distribution(point), [])
            found += run.notes
            done = sum(chain.steps for chain in point.chains)
            planned = point.point.steps * len(point.chains)
            if done < planned:
                found.append(f"{path} is unfinished, with {done} of this point's {planned} steps")
    return notes


def _neighbouring_mu(typed: object) -> tuple[float, ...]:
    wanted = values.scan("mu", typed)
    if max(map(abs, wanted)) > MAX_MU:
        raise InputError(f"mu must be at most {MAX_MU:g} in size, not {max(wanted, key=abs):g}")
    return wanted


def _pyerrors_file(typed: object) -> Path:
    path = values.path("pyerrors", typed)
    if not path.name.endswith(export.SUFFIXES) or os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"pyerrors names the file to write, such as results.json.gz, not {path}")
    values.writable_folder("pyerrors", path.parent)
    return path
