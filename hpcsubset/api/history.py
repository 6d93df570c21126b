"""The histories of a run file, as they are stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsubset.analysis.point import as_typed
from hpcsubset.api.run_files import SELECT, Source, run_files
from hpcsubset.errors import InputError, warn_caller
from hpcsubset.inputs import values
from hpcsubset.inputs.options import like_command
from hpcsubset.inputs.selection import read_selection
from hpcsubset.storage.runs.run_file import read_run
from hpcsubset.text import heading


@dataclass(frozen=True, eq=False)
class History:
    """The measured steps of one chain.

    Attributes:
        parameters: The physics and the ensemble.
        point: The number of its point in the file, from 0.
        chain: Its number at that point, from 0.
        columns: One array for each column, with one entry per step. A column of an observable
            includes the sign, so the observable is `columns[name].mean() / columns["sign"].mean()`.
            Only those that begin with "phase_quenched" are plain means.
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


@like_command("analyze", file="the run file, which a job may still be writing", select=SELECT)
def history(
    file: Source, *, discard: int = 0, select: str | Mapping[str, object] | None = None
) -> list[History]:
    """The columns of each chain in a run file, as of its last checkpoint.

    Returns one `History` per chain. Bad input raises InputError.
    """
    first, selection = values.whole("discard", discard), read_selection("select", select)
    path, *others = run_files(file)
    if others:
        raise InputError(f"history reads one run file, and {file} has several: name one")
    run = read_run(path)
    selection.check([record.parameters() for record in run.points])
    for note in run.notes:
        warn_caller(note)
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
