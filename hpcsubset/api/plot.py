"""Figures of results: for the user to change, or saved in a file or a folder."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcsubset.analysis.beta import transition
from hpcsubset.analysis.beta.transition import Transition
from hpcsubset.analysis.libraries import load_with_matplotlib
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.display.names import SHOWN, Result
from hpcsubset.display.scans import AXES
from hpcsubset.display.tables import Results
from hpcsubset.errors import InputError, writing
from hpcsubset.exact.solver import EFFORTS
from hpcsubset.inputs import values
from hpcsubset.inputs.options import like_command
from hpcsubset.phase_diagram.job import TransitionOutcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@like_command(
    "analyze",
    results="what `analyze` or `transition` has returned, or some of its entries",
    observables="the panels, in this order (default: up to six of those that vary)",
)
def plot(
    results: Result | TransitionOutcome | Sequence[Result],
    *,
    observables: str | Sequence[str] | None = None,
    against: str | None = None,
    exact: str = "quick",
) -> "Figure":
    """The matplotlib figure of a scan or of the transition line, for one column of a journal.

    Change it through its `axes`, and save it with `savefig`. Bad input raises InputError.
    """
    given = results.transitions if isinstance(results, TransitionOutcome) else results
    rows: list[Any] = list(given) if values.is_list(given) else [given]
    if {type(each) for each in rows} not in ({PointAnalysis}, {Transition}):
        raise InputError(
            "plot takes what analyze or transition has returned: call one of them first"
        )
    is_line = isinstance(rows[0], Transition)
    if is_line and (observables or against):
        raise InputError(
            "the figure of the transition line is fixed: leave out observables and against"
        )
    names = results.observables if isinstance(results, Results) else ()
    names = read_names(observables, is_line=False) or names
    choices = _panels(rows, names), read_axis(against), values.word("exact", exact, EFFORTS)
    figure: Figure = _figures().main_drawing(rows, *choices).made()
    return figure


def read_names(typed: object, *, is_line: bool) -> tuple[str, ...]:
    """Of the observables to show, or none for the usual ones."""
    if typed is None:
        return ()
    known = transition.NAMES if is_line else SHOWN
    names = (values.word("observable", name, known) for name in values.words("observables", typed))
    return tuple(dict.fromkeys(names))


def read_axis(typed: object) -> str | None:
    return None if typed is None else values.word("axis", typed, AXES)


def plot_target(typed: object) -> Path:
    path = values.path("plot", typed)
    values.writable_folder("plot", path.parent if _is_figure(path) else path)
    return path


def save_figures(
    results: Sequence[Result],
    target: Path,
    names: Sequence[str] = (),
    against: str | None = None,
    exact: str = "quick",
    progress: Callable[[float, float], None] | None = None,
) -> None:
    """The main figure into a file, or all figures in all formats into a folder."""
    figures, choices = _figures(), (_panels(results, names), against, exact)
    with writing(target):
        if _is_figure(target):
            figures.main_drawing(results, *choices).save(target)
        else:
            figures.save_all(figures.all_drawings(results, *choices), target, progress)


def _panels(results: Sequence[Result], names: Sequence[str]) -> list[str]:
    measured = [name for name in names if any(name in each.observables for each in results)]
    if names and not measured:
        raise InputError(f"no point has the {names[0]}, so there is nothing to draw: name another")
    return measured


def _figures() -> Any:
    return load_with_matplotlib("hpcsubset.display.figures")


def _is_figure(path: Path) -> bool:
    return path.suffix in (".png", ".pdf") and not os.path.isdir(path)  # noqa: PTH112
