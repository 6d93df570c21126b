"""A Monte Carlo run from Python."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsubset.errors import InputError, warn_caller
from hpcsubset.inputs.options import keywords_of, like_command, read_keys, read_with_file
from hpcsubset.parallel import threads
from hpcsubset.parallel.world import checked_world, world
from hpcsubset.runs.driver import Outcome, run_job
from hpcsubset.runs.plan import advice
from hpcsubset.runs.settings import RunSettings, make_settings

FileName = str | PathLike[str]
Extents = str | Sequence[int]
Reals = float | str | Sequence[float] | NDArray[np.floating[Any]]
Numbers = complex | str | Sequence[complex] | NDArray[np.inexact[Any]]
Duration = float | str | timedelta


@like_command(
    "run",
    progress="a function that rank 0 calls with the steps done and their total, over all chains "
    "and including the warm-up",
)
def run(
    input_file: FileName | None = None,
    *,
    lattice: Extents | Sequence[Extents] | None = None,
    mu: Numbers | None = None,
    mass: Reals | None = None,
    beta: Reals | None = None,
    flavours: int | None = None,
    boundary: str | None = None,
    subset: str | None = None,
    engine: str | None = None,
    isa: str | None = None,
    steps: int | None = None,
    target_error: str | Mapping[str, float | str | Sequence[float | str]] | None = None,
    warmup: int | None = None,
    chains: int | str | None = None,
    seed: int | None = None,
    start: FileName | None = None,
    ensemble: str | None = None,
    proposal: str | None = None,
    updates: int | None = None,
    observables: str | Sequence[str] | None = None,
    canonical: bool | None = None,
    susceptibility: bool | None = None,
    number_susceptibility: bool | None = None,
    polyakov_susceptibility: bool | None = None,
    output: FileName | None = None,
    resume: bool | None = None,
    point: int | None = None,
    save_links_every: int | None = None,
    checkpoint_every: Duration | None = None,
    wall_time: Duration | None = None,
    progress: Callable[[float, int], None] | None = None,
) -> Outcome:
    """Sample subsets into a run file, as `hpcsubset run` does.

    Each keyword is the flag of the same name, and wins over `input_file`. One that is left out
    comes from that file, else from the run that is resumed, else it has the flag's default.
    A scan may also be a list or an array, a time a timedelta, and `target_error` a dict such as
    {"plaquette": 0.01, "density": ["1%", 0.001]}. `analyze` gives the results.

    Collective: under mpirun every rank calls it with the same arguments (or None), and all get
    the same outcome. A signal or `wall_time` ends it early, with a checkpoint and with `finished`
    false. Bad input raises InputError before any file changes.
    """
    keywords = keywords_of("run", locals())

    def read() -> RunSettings:
        given = read_with_file("run", input_file, read_keys("run", keywords.items()))
        if given.get("dry_run"):
            raise InputError(f"{input_file} asks for a dry run: use the command `hpcsubset run`")
        settings = make_settings(given)
        if text := advice(settings):
            warn(text)
        return settings

    checked_world({"input_file": input_file, **keywords})
    with threads.single_threaded():
        return run_job(world().on_root(read), progress, note=warn)


def warn(text: str) -> None:
    warn_caller(text, RuntimeWarning)
