"""Read run files: their histories as they are, or merged into estimates, files and figures."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np
from numpy.typing import NDArray

from hpcsubset.analysis import export
from hpcsubset.analysis.beta.scan import BetaScan, find_beta_scans, require_reweightable
from hpcsubset.analysis.beta.transition import PeakSearch, Transition
from hpcsubset.analysis.libraries import load_with_matplotlib
from hpcsubset.analysis.merging import merge
from hpcsubset.analysis.point import as_typed
from hpcsubset.analysis.results import analyze_points
from hpcsubset.analysis.reweighting import mu_text
from hpcsubset.errors import InputError, writing
from hpcsubset.exact.solver import EFFORTS
from hpcsubset.inputs import values
from hpcsubset.inputs.options import like_command
from hpcsubset.inputs.selection import PointFilter, read_selection
from hpcsubset.physics.model import MAX_BETA, MAX_MU
from hpcsubset.storage.runs.run_file import ChainRecord, RunRecord, read_run
from hpcsubset.text import heading

FileName = str | os.PathLike[str]

_SELECT = (
    'only the points with these parameters, such as "mu=0.3,lattice=4x4" or '
    '{"mu": [0.2, 0.3], "subset": "full"}'
)


@dataclass(frozen=True, eq=False)
class History:
    """The measured steps of one chain.

    Attributes:
        parameters: The physics and the ensemble.
        point: The number of its point in the file, from 0.
        chain: Its number at that point, from 0.
        columns: One array for each column, with one entry per step. A column of an observable
            includes the sign, so the observable is `columns[name].mean() / columns["sign"].mean()`.
            Only "phase_quenched_density" is a plain mean.
    """

    parameters: dict[str, object]
    point: int
    chain: int
    columns: dict[str, NDArray[Any]]

    def __repr__(self) -> str:
        return (
            f"point {self.point}, chain {self.chain}: {heading(as_typed(self.parameters))}\n"
            f"  {len(self.columns['step'])} steps of {', '.join(self.columns)}"
        )


@like_command("analyze", file="the run file, which a job may still be writing", select=_SELECT)
def history(
    file: FileName, *, discard: int = 0, select: str | Mapping[str, object] | None = None
) -> list[History]:
    """The columns of each chain in a run file, as of its last checkpoint.

    Returns one `History` per chain. Bad input raises InputError.
    """
    first, selection = values.whole("discard", discard), read_selection("select", select)
    run = read_run(values.path("the run file", file))
    selection.check([record.parameters() for record in run.points])
    for note in run.notes:
        warn(note, stacklevel=2)
    return [
        History(
            record.parameters(),
            point,
            number,
            chain.history | {"step": chain.history["step"].astype(np.int64)},
        )
        for point, record in enumerate(run.points)
        if selection.matches(record.parameters())
        for number, chain in enumerate(record.without_first(first).chains)
    ]


@like_command(
    "analyze",
    files="run files or folders of them, which jobs may still be writing. Chains of equal "
    "parameters are merged",
    select=_SELECT,
    plot="a folder for all figures, as PNG and PDF, or a .png or .pdf file for that of the scan",
    pyerrors="a .json or .json.gz file for the observables, in the format of pyerrors",
    progress="a function that is called with the number of figures drawn and their total",
)
def analyze(
    *files: FileName | Sequence[FileName],
    discard: int = 0,
    select: str | Mapping[str, object] | None = None,
    mu: complex | str | Sequence[complex] | None = None,
    beta: float | str | Sequence[float] | None = None,
    transition: bool = False,
    exact: str = "quick",
    plot: FileName | None = None,
    pyerrors: FileName | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> list[Any]:
    """The observables of each parameter point, with errors that include autocorrelations.

    Returns one `PointAnalysis` per point. With `beta`, it returns one per scan and value, and with
    `transition` one `Transition` per scan. Bad input raises InputError before anything is written.
    """
    paths = run_files(*files)
    first, selection = values.whole("discard", discard), read_selection("select", select)
    effort = values.word("exact", exact, EFFORTS)
    wanted = None if mu is None else _neighbouring_mu(mu)
    betas = None if beta is None else _other_betas(beta)
    is_peak_wanted = values.switch("transition", transition)
    _check_one_task(mu=mu, beta=beta, transition=is_peak_wanted or None)
    if betas or is_peak_wanted:
        _check_one_task(pyerrors=pyerrors, **{"beta" if betas else "transition": True})
    figures = None if plot is None else plot_target(plot)
    target = None if pyerrors is None else _pyerrors_file(pyerrors)

    runs, selection_notes = _read_selected(paths, selection)
    merged = merge(runs)
    check_discard(first, max(chain.steps for record, _ in merged for chain in record.chains))
    records = [record.without_first(first) for record, _ in merged]
    if betas or is_peak_wanted:
        scans = find_beta_scans(list(zip(records, (lines for _, lines in merged), strict=True)))
        require_reweightable(scans)
        chains = [chain for record, _ in merged for chain in record.chains]
        notes = (*selection_notes, *_discard_notes(first, chains))
        found = _reweighted(scans, betas, figures, effort) if betas else _peaks(scans, figures)
        return [replace(each, notes=(*notes, *each.notes)) for each in found]
    results = [
        replace(
            result,
            warnings=(*warnings, *result.warnings),
            notes=(*selection_notes, *_discard_notes(first, whole.chains), *result.notes),
        )
        for (whole, warnings), result in zip(
            merged, analyze_points(records, exact=effort, mu=wanted), strict=True
        )
    ]
    points = list(zip(records, results, strict=True))
    if figures:
        plots = load_with_matplotlib("hpcsubset.analysis.plots")
        with writing(figures):
            if is_figure(figures):
                plots.draw_one(points, figures, effort)
            else:
                plots.draw_all(points, figures, effort, progress)
    if target:
        with writing(target):
            export.write_pyerrors(points, target)
    return results


def _reweighted(
    scans: Sequence[BetaScan], betas: Sequence[float], figures: Path | None, effort: str
) -> list[Any]:
    results = [scan.reweighted(beta) for scan in scans for beta in betas]
    if figures:
        plots = load_with_matplotlib("hpcsubset.analysis.plots")
        with writing(figures):
            plots.draw_reweighted(scans, betas, figures, effort, is_file=is_figure(figures))
    return results


def _peaks(scans: Sequence[BetaScan], figures: Path | None) -> list[Any]:
    transitions = [PeakSearch(scan).transition() for scan in scans]
    if figures:
        plot_line(transitions, figures)
    return transitions


def plot_line(transitions: Sequence[Transition], target: Path) -> None:
    """Into a file, or in all formats into a folder."""
    draw = load_with_matplotlib("hpcsubset.analysis.beta.figure").draw_line
    with writing(target):
        if is_figure(target):
            draw(transitions, target.with_suffix(""), [target.suffix.removeprefix(".")])
        else:
            draw(transitions, target / "transition")


def _check_one_task(**options: object) -> None:
    if len(given := [name for name, value in options.items() if value is not None]) > 1:
        raise InputError(f"{given[0]} and {given[1]} do not go together: ask for one at a time")


def _other_betas(typed: object) -> tuple[float, ...]:
    betas = values.scan("beta", typed)
    if abs(furthest := max(betas, key=abs)) > MAX_BETA:
        raise InputError(f"beta must be at most {MAX_BETA:g} in size, not {furthest:g}")
    return betas


def run_files(*files: FileName | Sequence[FileName]) -> list[Path]:
    names = [name for given in files for name in (given if values.is_list(given) else [given])]
    if not names:
        raise InputError("no run file was given: name one, such as run.h5")
    paths = [values.path("a run file", name) for name in names]
    return [file for path in paths for file in sorted(path.glob("[!.]*.h5")) or [path]]


def check_discard(discard: int, last_step: int) -> None:
    if discard and discard >= last_step:
        raise InputError(
            f"discard {discard} leaves nothing, since the last step is {last_step}: discard fewer"
        )


def _discard_notes(discard: int, chains: Sequence[ChainRecord]) -> list[str]:
    lengths = [chain.steps for chain in chains if chain.steps]
    left = [length - discard for length in lengths if length > discard]
    if not (discard and lengths):
        return []
    return [
        f"discard {discard} leaves {sum(left)} of {sum(lengths)} steps, in {len(left)} of "
        f"{len(lengths)} chain(s)"
    ]


def _read_selected(
    paths: Sequence[Path], selection: PointFilter
) -> tuple[list[tuple[Path, RunRecord]], list[str]]:
    """The runs with their selected points, and a note if others were left out."""
    runs, present = [], []
    for path in paths:
        run = read_run(path)
        present += [record.parameters() for record in run.points]
        chosen = (record for record in run.points if selection.matches(record.parameters()))
        runs.append((path, replace(run, points=tuple(chosen))))
    selection.check(present)
    count = sum(len(run.points) for _, run in runs)
    note = f"select leaves {count} of {len(present)} points"
    if any(not each["mu"] for each in present):
        note += ", and the pressure uses only these"
    return runs, [note] if count < len(present) else []


def _neighbouring_mu(typed: object) -> tuple[complex, ...]:
    wanted = values.complex_scan("mu", typed)
    if max(map(abs, wanted)) > MAX_MU:
        furthest = mu_text(max(wanted, key=abs))
        raise InputError(f"mu must be at most {MAX_MU:g} in size, not {furthest}")
    if any(mu.real for mu in wanted) and any(mu.imag for mu in wanted):
        raise InputError("mu has real and imaginary values: reweight to one kind at a time")
    return wanted


def is_figure(path: Path) -> bool:
    return path.suffix in (".png", ".pdf") and not os.path.isdir(path)  # noqa: PTH112


def plot_target(typed: object) -> Path:
    path = values.path("plot", typed)
    values.writable_folder("plot", path.parent if is_figure(path) else path)
    return path


def _pyerrors_file(typed: object) -> Path:
    path = values.path("pyerrors", typed)
    if not path.name.endswith(export.SUFFIXES) or os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"pyerrors names the file to write, such as results.json.gz, not {path}")
    values.writable_folder("pyerrors", path.parent)
    return path
