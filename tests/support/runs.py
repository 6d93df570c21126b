"""Small runs in this process, and what two runs must share to count as the same."""

from dataclasses import replace
from unittest import mock

from hpcsubset.parallel import teams
from hpcsubset.parallel.stop import Stop
from hpcsubset.parallel.world import Communicator
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.runs.driver import run_job
from hpcsubset.runs.settings import RunSettings, make_settings
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Request
from hpcsubset.storage.runs.recovery import recover

TINY = Model(Lattice((2, 2)), mu=0.3)


def settings(output, *points, warmup=4, **changes):
    """A bare model gets 12 steps and this warm-up."""
    options = ChainOptions(warmup=warmup)
    points = [
        each if isinstance(each, Request) else Request(each, 12, options=options)
        for each in points or (TINY,)
    ]
    return changed(RunSettings(output, tuple(points), seed=7, resume=True), **changes)


def changed(given, models=(), **changes):
    """As `replace`, but a field of a request changes in each, and `models` makes new ones."""
    own = {name: changes.pop(name) for name in list(changes) if name in vars(given.points[0])}
    points = [replace(given.points[0], model=model) for model in models] or given.points
    return replace(given, points=tuple(replace(point, **own) for point in points), **changes)


def stored_settings(path):
    return make_settings({"output": path, "resume": True})


def run_alertly(given, **how):
    """The job looks for a reason to stop after each step and each round of a sum."""
    with mock.patch.object(teams, "_TICK", 0):
        return run_job(given, **how)


def run_alone(given, **how):
    """On this process alone, and without MPI."""
    return run_alertly(given, communicator=Communicator(), **how)


def resume(path, *, note=None, stop=None, **changes):
    return run_alone(changed(stored_settings(path), **changes), note=note, stop=stop)


def contents(path):
    """The bytes of every chain's history, saved links and state."""
    tables = recover(path, lambda key: key.table != "sums")[1]
    assert tables
    return {key: rows.tobytes() for key, rows in tables.items()}


def steps_done(path):
    """Of each chain, or an empty list before the file is there."""
    if not path.exists():
        return []
    index = recover(path, lambda key: False)[0]
    return [index.steps_done(key) for key in index.description.chain_keys()]


def folder_bytes(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


class StopAtLook(Stop):
    def __init__(self, look):
        super().__init__()
        self.looks_left = look

    def reason(self, reported_signal=0):
        self.looks_left -= 1
        return "" if self.looks_left > 0 else "the test"
