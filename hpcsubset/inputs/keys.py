"""The settings of a run: one table behind the flags, the TOML keys and the Python keywords."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.input_file import read_input_file
from hpcsubset.inputs.model_input import read_lattices
from hpcsubset.physics.model import BOUNDARIES, MAX_FLAVOURS
from hpcsubset.sampling.options import ENSEMBLES
from hpcsubset.sampling.proposals.choice import PROPOSALS

MAX_STEPS = 10**12
MAX_CHAINS = 100_000  # over all the points of a scan
MAX_UPDATES = 10**9


class Key(NamedTuple):
    read: Callable[[str, object], object]
    meaning: str


def _whole(least: int, most: int) -> Callable[[str, object], int]:
    return partial(values.whole, least=least, most=most)


def _one_of(known: Iterable[str]) -> Callable[[str, object], str]:
    return partial(values.word, known=known)


def _name(key: str, value: object) -> str:
    """A name that the engines check, since only they know which there are."""
    return values.spelling(str(value)).replace("_", "")


def _start(key: str, value: object) -> str:
    if isinstance(value, str) and values.text(value) in ("hot", "cold"):
        return values.text(value)
    return str(values.path(key, value))


def _wall_time(key: str, value: object) -> float:
    if not (seconds := values.duration(key, value)):
        raise InputError(f"{key} must be longer than zero: leave it out for no limit")
    return seconds


PHYSICS = {
    "lattice": Key(read_lattices, "the extents, time first, such as 6x4"),
    "mu": Key(values.scan, "the quark chemical potential (default 0)"),
    "mass": Key(values.scan, "the quark mass (default 0)"),
    "beta": Key(values.scan, "the coupling of the Wilson gauge action (default 0)"),
    "flavours": Key(_whole(1, MAX_FLAVOURS), "the number of staggered flavours (default 1)"),
    "boundary": Key(_one_of(BOUNDARIES), "in time: antiperiodic (default) or periodic"),
    "subset": Key(
        lambda key, value: values.text(value),
        "none, collective, tslice, slices:2,5, full (default) or spacetime",
    ),
}
ENGINE = {
    "engine": Key(_name, "auto (default), lu, rank6, tree or strip"),
    "isa": Key(_name, "the instruction set: auto (default), avx512, avx2 or baseline"),
}
SAMPLING = {
    "steps": Key(_whole(1, MAX_STEPS), "measured steps a chain, in total (default 1000)"),
    "warmup": Key(_whole(0, MAX_STEPS), "steps before the first measured one (default 100)"),
    "chains": Key(_whole(1, MAX_CHAINS), "independent chains for each point (default 1)"),
    "seed": Key(values.whole, "of the random numbers (default: one is drawn and recorded)"),
    "start": Key(_start, "hot (default), cold, or a file of links"),
    "ensemble": Key(_one_of(ENSEMBLES), "subset (default) or phase-quenched"),
    "proposal": Key(_one_of(PROPOSALS), "auto (default), phase-quenched, plain or sweep"),
    "updates": Key(_whole(0, MAX_UPDATES), "link updates in one proposal (default 0: automatic)"),
    "canonical": Key(values.switch, "also measure the canonical weights"),
    "susceptibility": Key(values.switch, "also measure the chiral susceptibility"),
}
JOB = {
    "output": Key(values.path, "the run file (default run.h5)"),
    "resume": Key(values.switch, "continue the run file if it exists, and start it otherwise"),
    "point": Key(values.whole, "run only this point of the scan, counted from 0"),
    "save_links_every": Key(_whole(0, MAX_STEPS), "keep the links of every Nth step"),
    "checkpoint_every": Key(values.duration, "the time between checkpoints (default 60s)"),
    "wall_time": Key(_wall_time, "checkpoint and exit 75 after this time, such as 90m"),
    "dry_run": Key(values.switch, "print what the run would cost, and write nothing"),
    "quiet": Key(values.switch, "print neither progress nor the summary"),
    "json": Key(values.switch, "print the summary as JSON"),
}
KEYS = PHYSICS | ENGINE | SAMPLING | JOB


def read_keys(given: Iterable[tuple[str, object]]) -> dict[str, Any]:
    """Clean values under clean names. None stands for a value that was not given."""
    clean: dict[str, Any] = {}
    for typed, value in given:
        name = values.spelling(typed)
        if name not in KEYS:
            raise InputError(f"unknown key {typed!r}: {values.suggestion(name, KEYS)}")
        if name in clean:
            raise InputError(f"the key {name} is given twice: remove one")
        if value is not None:
            clean[name] = KEYS[name].read(name, value)
    return clean


def read_with_file(input_file: object, overrides: Mapping[str, object]) -> dict[str, Any]:
    """The keys of `input_file`, if there is one, and over them `overrides`."""
    winners = read_keys(overrides.items())
    if input_file is None:
        return winners
    path = values.path("the input file", input_file)
    entries = [entry for entry in read_input_file(path) if values.spelling(entry[0]) not in winners]
    try:
        return read_keys(entries) | winners
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
