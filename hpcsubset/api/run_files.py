"""The run files that a function is given, and the chains that it is to take from them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.selection import PointFilter
from hpcsubset.phase_diagram.job import TransitionOutcome
from hpcsubset.runs.driver import Outcome
from hpcsubset.storage.runs.run_file import ChainRecord, RunRecord, read_run

FileName = str | os.PathLike[str]
Source = FileName | Outcome | TransitionOutcome
Runs = list[tuple[Path, RunRecord]]

SELECT = (
    'only the points with these parameters, such as "mu=0.3,lattice=4x4" or '
    '{"mu": [0.2, 0.3], "subset": "full"}'
)


def run_files(*files: Source | Sequence[Source]) -> list[Path]:
    """A folder stands for its run files, and the outcome of a job for its output."""
    names = [name for given in files for name in (given if values.is_list(given) else [given])]
    if not names:
        raise InputError("no run file was given: name one, such as run.h5")
    names = [
        each.output if isinstance(each, Outcome | TransitionOutcome) else each for each in names
    ]
    paths = [values.path("a run file", name) for name in names]
    return [file for path in paths for file in sorted(path.glob("[!.]*.h5")) or [path]]


def read_selected(paths: Sequence[Path], selection: PointFilter) -> tuple[Runs, list[str]]:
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


def without_chains(
    runs: Runs, unwanted: Sequence[tuple[Path, int | None]]
) -> tuple[Runs, list[str]]:
    """The runs without these chains of any of their points, and a note for each."""
    notes = []
    for file, number in unwanted:
        own = [k for k, (path, _) in enumerate(runs) if path.resolve() == file.resolve()]
        if number is None or not own:
            raise InputError(
                f"without names a chain of one of the run files, such as {runs[0][0]}:0, not {file}"
            )
        for k in own:
            path, run = runs[k]
            left = [tuple(c for c in p.chains if c.origin.number != number) for p in run.points]
            if sum(map(len, left)) == sum(len(point.chains) for point in run.points):
                raise InputError(f"{file} has no chain {number}: --by-chain lists its chains")
            points = (replace(p, chains=c) for p, c in zip(run.points, left, strict=True) if c)
            runs = [*runs[:k], (path, replace(run, points=tuple(points))), *runs[k + 1 :]]
        notes.append(f"chain {file}:{number} is left out")
    if not any(run.points for _, run in runs):
        raise InputError("without leaves no chain: keep at least one")
    return runs, notes


def check_discard(discard: int, last_step: int) -> None:
    if discard and discard >= last_step:
        raise InputError(
            f"discard {discard} leaves nothing, since the last step is {last_step}: discard fewer"
        )


def discard_notes(discard: int, chains: Sequence[ChainRecord]) -> list[str]:
    lengths = [chain.steps for chain in chains if chain.steps]
    left = [length - discard for length in lengths if length > discard]
    if not (discard and lengths):
        return []
    return [
        f"discard {discard} leaves {sum(left)} of {sum(lengths)} steps, in {len(left)} of "
        f"{len(lengths)} chain(s)"
    ]
