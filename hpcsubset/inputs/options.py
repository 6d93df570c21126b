"""The options of all commands: one table behind the flags, the TOML keys and the keywords.

An option that is not given is left out. Its default is that of the settings which it fills.
"""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.input_file import read_input_file
from hpcsubset.inputs.model_input import read_lattice, read_lattices, read_subset
from hpcsubset.physics.model import BOUNDARIES, MAX_FLAVOURS
from hpcsubset.sampling.ensembles import ENSEMBLES
from hpcsubset.sampling.measurement import MEASURABLE
from hpcsubset.sampling.proposals.choice import PROPOSALS

P = ParamSpec("P")
T = TypeVar("T")
Given = dict[str, Any]  # clean values under the names of their options
Reader = Callable[[str, object], object]

MAX_STEPS = 10**12
MAX_CHAINS = 100_000  # over all the points of a scan


class Option(NamedTuple):
    name: str
    commands: str  # that take it
    read: Reader
    meaning: str
    shown: str | None = None  # what stands for its value in the help
    words: int | str | None = None  # how many, if it has no flag: 1, "?" or "+"


class TargetError(NamedTuple):
    """The statistical error at which a point has been sampled enough."""

    observable: str
    size: float  # 0.01 for 1%
    relative: bool = False

    def __str__(self) -> str:
        size = f"{100 * self.size:.12g}%" if self.relative else self.size
        return f"{self.observable}={size}"


def read_targets(name: str, value: object) -> tuple[TargetError, ...]:
    """From `density=0.01,plaquette=1%`, a list of such entries, a dict, or `none`.

    An observable may have a relative and an absolute target. A dict has a list of the two.
    The names are checked by the run, which knows its observables.
    """
    if isinstance(value, Mapping):
        value = [
            f"{observable}={size}"
            for observable, sizes in value.items()
            for size in (sizes if values.is_list(sizes) else [sizes])
        ] or "none"
    if (entries := values.words(name, value)) == ["none"]:
        return ()
    matches = [re.fullmatch(r"([^=]+)=([^=%]+)(%?)", entry) for entry in entries]
    if not all(matches):
        raise InputError(
            f"cannot read {name} {values.quoted(','.join(entries))}: write it like "
            "density=0.01,plaquette=1%, with a point for decimals"
        )
    targets: dict[tuple[str, bool], TargetError] = {}
    for parts in filter(None, matches):
        observable = values.spelling(parts[1].strip())
        if (size := values.real(f"{name} of {observable}", parts[2])) <= 0:
            raise InputError(f"{name} of {observable} must be above zero, not {size:g}")
        size = values.rounded(size / 100) if parts[3] else size
        target = TargetError(observable, size, relative=bool(parts[3]))
        if (observable, target.relative) in targets:
            raise InputError(
                f"{name} lists {observable} twice in the same way: give it one relative and one "
                f"absolute error at most, such as {observable}=1%,{observable}=0.001"
            )
        targets[observable, target.relative] = target
    return tuple(targets.values())


def _measurable(name: str, value: object) -> tuple[str, ...]:
    names = ("density" if each == "pressure" else each for each in values.words(name, value))
    return tuple(sorted({values.word("observable", each, MEASURABLE) for each in names}))


def _whole(least: int, most: int) -> Reader:
    return partial(values.whole, least=least, most=most)


def _one_of(known: Iterable[str]) -> Reader:
    return partial(values.word, known=known)


def _name(name: str, value: object) -> str:
    """A name that is checked where it is used, since only that code knows which there are."""
    return values.text(value)[:80].translate(str.maketrans("", "", "-_ "))


def _start(name: str, value: object) -> str:
    if isinstance(value, str) and values.text(value) in ("hot", "cold"):
        return values.text(value)
    return str(values.path(name, value))


def _paths(name: str, value: object) -> list[Path]:
    return [values.path(name, each) for each in (value if values.is_list(value) else [value])]


def numbered_file(name: str, value: object) -> tuple[Path, int | None]:
    """From `run.h5:2`. Without a number, or if a file has that whole name, the number is None."""
    path = values.path(name, value)
    file, _, number = str(path).rpartition(":")
    if file and number.isdecimal() and not os.path.lexists(path):
        return Path(file), values.whole(name, number)
    return path, None


def _chains_of_files(name: str, value: object) -> list[tuple[Path, int | None]]:
    entries = map(str, value if values.is_list(value) else [value])
    parts = (part for entry in entries for part in re.split(r"(?<=\d),", entry))
    return list(dict.fromkeys(numbered_file(name, part) for part in parts))


def _number_or_scan(name: str, value: object) -> complex | tuple[complex, ...]:
    """A range of one value stays a scan, so that a script gets the same kind of output."""
    points = values.complex_scan(name, value)
    return points if any(mark in values.text(value) for mark in ",:[") else points[0]


def _chains(name: str, value: object) -> int | str:
    if values.text(value) == "auto":
        return "auto"
    try:
        return values.whole(name, value, 1, MAX_CHAINS)
    except InputError as error:
        raise InputError(str(error).replace("must be a", "must be auto or a")) from None


def _wall_time(name: str, value: object) -> float:
    if not (seconds := values.duration(name, value)):
        raise InputError(f"{name} must be longer than zero: leave it out for no limit")
    return seconds


def _effort(name: str, value: object) -> float:
    if not 0.001 <= (effort := values.real(name, value)) <= 100:
        raise InputError(f"{name} must be from 0.001 to 100, not {effort:g}")
    return effort


_SAMPLERS = "run transition"
_PHYSICS = "run transition weight exact search"
_JOBS = "run transition search reproduce"
_SUBSETS = """which related link fields are summed exactly in each step. All subsets give the same \
observables. More members weaken the sign problem, and take more time.
auto: the subset that reaches a given error soonest, chosen for each point, for the observables of \
target_error or else for those that are named. Start with this. It is the default where full is \
too large.
full (default): all Z3 rotations of the temporal links. The sign is +1 in practice, but the number \
of members grows exponentially with the volume. For small lattices, and for Nt x 2 of any length.
drawn:N: at most N members, such as drawn:1e5, from links that are chosen anew for each field. \
For larger lattices, and with a gauge action.
reflected:N: at most N members, which differ by overrelaxation of the links of some sites. For \
weak coupling, in two to four dimensions.
tslice: the temporal links of one time slice rotate. For a small Nt or a small spatial volume.
slices:2,5: those of the time slices that are listed. It lies between tslice and full.
collective: one time slice rotates as a whole, which gives three members. For a mild sign problem.
none: the field alone, which is plain reweighting. For comparison.
spacetime: the spatial links rotate too. For studies on the smallest lattices."""

# fmt: off
OPTIONS: dict[str, list[Option]] = {  # by the heading under which the help lists them
    "files to read": [
        Option("input_file", _SAMPLERS, values.path,
               "a TOML file with any of the other options as keys", "INPUT.toml", "?"),
        Option("files", "analyze status", _paths,
               "run files, or the folder of a transition", "FILE.h5", "+"),
        Option("links", "weight", values.path, "the file that holds the link field", "LINKS", 1),
    ],
    "physics": [
        Option("lattice", _SAMPLERS, read_lattices,
               "the extents, time first, such as 6x4 or 8x4^3. A list, 4x4,6x4, makes a scan"),
        Option("lattice", "weight exact search", lambda name, value: read_lattice(value),
               "the extents, time first, such as 6x4 or 8x4^3"),
        Option("mu", _SAMPLERS, values.complex_scan,
               "the quark chemical potential in lattice units (default 0). A list, 0.1,0.2, or a "
               "range start:stop:step, 0:0.5:0.1, makes a scan. It may be imaginary: 0.2j or "
               "0j:0.3j:0.05j"),
        Option("mu", "exact", _number_or_scan,
               "the quark chemical potential in lattice units (default 0), real or imaginary, "
               "such as 0.3 or 0.2j"),
        Option("mu", "weight", values.number,
               "the quark chemical potential, which may be complex, such as 0.2j (default 0)"),
        Option("mu", "search", values.real,
               "hold the quark chemical potential at this value (default: minimise over it)"),
        Option("mass", _SAMPLERS, values.scan, "the quark mass (default 0), or a list or range"),
        Option("mass", "weight exact search", values.real, "the quark mass (default 0)"),
        Option("beta", "run", values.scan,
               "the Wilson gauge coupling (default 0), or a list or range"),
        Option("beta", "transition", values.interval,
               "the range of the Wilson gauge coupling in which to look for the peak, such as "
               "4.5:5.3. It may be wide", "LOW:HIGH"),
        Option("beta", "weight exact search", values.real, "the Wilson gauge coupling (default 0)"),
        Option("flavours", _PHYSICS, _whole(1, MAX_FLAVOURS),
               "the number of staggered flavours (default 1)", "N"),
        Option("boundary", _PHYSICS, _one_of(BOUNDARIES),
               "the quarks' boundary condition in time: antiperiodic (default) or periodic"),
        Option("subset", "run", read_subset, _SUBSETS),
        Option("subset", "transition", read_subset,
               "auto (default), which chooses for each beta, or none, collective or reflected:N"),
        Option("subset", "weight exact search", read_subset,
               "none, collective, tslice, slices:2,5, full (default) or spacetime: see run --help"),
    ],
    "which field of a run file": [
        Option("point", "weight", values.whole, "the point of a scan, counted from 0", "N"),
        Option("chain", "weight", values.whole, "the chain, counted from 0 (default 0)", "N"),
        Option("step", "weight", values.whole,
               "a step whose links --save-links-every kept (default: the latest links)", "N"),
    ],
    "sampling": [
        Option("steps", "run", _whole(1, MAX_STEPS),
               "measured steps per chain, including those of earlier jobs (default 1000)", "N"),
        Option("steps", "transition", _whole(100, MAX_STEPS),
               "the most measured steps for one lattice, mass and mu, over all its runs (default: "
               "1000000 until its peak is resolved, and then no limit)", "N"),
        Option("target_error", "transition", read_targets,
               "the error at which a peak is finished (default beta_c=0.01)", "beta_c=ERROR"),
        Option("target_error", "run", read_targets,
               "sample each point until these statistical errors are reached, such as "
               "density=0.01,plaquette=1%, where % is relative to the value. With "
               "density=1%,density=0.001, either error is enough. Then steps, if given, "
               "is the upper limit. The names are those that analyze prints. "
               "On a resume, none removes the targets", "NAME=ERROR"),
        Option("warmup", "run", _whole(0, MAX_STEPS),
               "thermalisation steps before the first measured one (default 100)", "N"),
        Option("warmup", "transition", _whole(0, MAX_STEPS),
               "thermalisation steps of each chain (default: 100, or more where the plaquette is "
               "found to be slow)", "N"),
        Option("chains", "run", _chains,
               "independent Markov chains per point (default 1), or auto for as many as the "
               "job's ranks can use well. A resume with auto on more ranks adds chains", "N"),
        Option("fields", "search", _whole(0, 10**6), "random fields to draw (default 200)", "N"),
        Option("starts", "search", _whole(0, 10**4),
               "minimisations, which start from the first random fields (default 8)", "N"),
        Option("evaluations", "search", _whole(1, 10**9),
               "the most evaluations of the ratio per minimisation (default 300)", "N"),
        Option("seed", "run transition search", values.whole,
               "the seed of the random numbers (default: one is drawn and recorded)", "N"),
        Option("seed", "reproduce", values.whole,
               "the seed of the random numbers (default 1)", "N"),
        Option("start", _SAMPLERS, _start,
               "the first field: hot (default), cold, or a file of links. From the run file of a "
               "scan it takes the nearest point, or with scan.h5:N that one"),
        Option("ensemble", "run", _one_of(ENSEMBLES),
               "the weight that is sampled: subset (default), |Re sum of w| over the members, or "
               "phase-quenched, the sum of |w|. The second is faster where the sign is small, and "
               "is the default with subset auto, unless that takes the strip engine"),
        Option("proposal", _SAMPLERS, _one_of(PROPOSALS),
               "how a new field is proposed: auto (default), phase-quenched, plain or sweep"),
        Option("updates", _SAMPLERS, _whole(0, 10**9),
               "link updates per proposal (default 0: chosen automatically)", "N"),
    ],
    "what to compute": [
        Option("observables", "run", _measurable,
               "measure only these, such as sign,plaquette, which can be several times faster "
               "(default: sign,density,condensate,plaquette,polyakov). The names are those that "
               "analyze prints", "NAMES"),
        Option("observables", "transition", _measurable,
               "measure these too, such as condensate,polyakov (default: only the sign and the "
               "plaquette)", "NAMES"),
        Option("canonical", "run transition weight", values.switch,
               "also the canonical weights, one per baryon number"),
        Option("canonical", "exact", values.switch, "also the canonical partition functions"),
        Option("susceptibility", _SAMPLERS, values.switch, "also the chiral susceptibility"),
        Option("number_susceptibility", _SAMPLERS, values.switch,
               "also the quark-number susceptibility"),
        Option("polyakov_susceptibility", _SAMPLERS, values.switch,
               "also the susceptibility of the Polyakov loop"),
        Option("derivatives", "weight", values.switch, "also the derivatives in mu and the mass"),
        Option("discard", "analyze", values.whole,
               "leave out the first N measured steps of each chain (default 0)", "N"),
        Option("select", "analyze", lambda name, value: value,
               "only the points with these parameters, such as mu=0.3,lattice=4x4", "NAME=VALUE"),
        Option("without", "analyze", _chains_of_files,
               "leave out these chains, such as run.h5:2 or hot.h5:0,cold.h5:3", "FILE:N"),
        Option("by_chain", "analyze", values.switch, "one result for each chain"),
        Option("mu", "analyze", values.complex_scan,
               "a list or range of mu to reweight the density to (needs run --canonical)"),
        Option("beta", "analyze", values.scan,
               "a list or range of beta to reweight each scan in beta to (needs the subset none, "
               "collective or reflected:N)"),
        Option("transition", "analyze", values.switch,
               "find the transition of each scan in beta, where the plaquette's susceptibility "
               "peaks"),
        Option("exact", "analyze", _name,
               "add exact values: quick (default: if that takes seconds), always or never", "WHEN"),
        Option("preset", "reproduce", _name,
               "quick (a test of under a minute), default (under 20 minutes on two cores) or "
               "paper (the statistics of the paper, which take hours)"),
        Option("part", "reproduce", values.words,
               "one or more of table, density, gauge-action, positivity and beyond, or their "
               "numbers from 1 to 5 (default: all)"),
        Option("parts", "bench", values.words,
               "one or more of memory, members, peak, strip, scaling, forecast, steps, "
               "proposals, chains, errors, gains and tuning (default: all)"),
        Option("effort", "bench", _effort,
               "scales the time spent: 0.1 for a first look, 3 for less noise (default 1)"),
    ],
    "how subsets are summed": [
        Option("engine", "run transition weight search", _name,
               "the algorithm: auto (default), lu, rank6, tree or strip"),
        Option("isa", "run transition weight search reproduce", _name,
               "the instruction set of the program's own kernels: auto (default), avx512, avx2 or "
               "baseline. BLAS chooses its own, which may also change the rounding"),
    ],
    "the job": [
        Option("output", "run", values.path, "the run file (default run.h5)", "FILE.h5"),
        Option("output", "transition", values.path,
               "the folder for the runs (default transition)", "DIR"),
        Option("output", "search", values.path,
               "the folder for the checkpoint and the worst field (default search)", "DIR"),
        Option("output", "reproduce", values.path, "the folder (default reproduction)", "DIR"),
        Option("resume", "run transition search", values.switch,
               "continue or extend the output if it exists, and start it otherwise"),
        Option("resume", "reproduce", values.switch, "always on, so it may be left out"),
        Option("point", "run", values.whole,
               "run or extend only this point of a scan, counted from 0", "N"),
        Option("save_links_every", _SAMPLERS, _whole(0, MAX_STEPS),
               "keep the links of every Nth step (default 0: none)", "N"),
        Option("checkpoint_every", _JOBS, values.duration,
               "the time between checkpoints (default 60s)", "TIME"),
        Option("wall_time", _JOBS, _wall_time,
               "write a checkpoint and stop after this time, such as 90m or 01:30:00", "TIME"),
        Option("dry_run", "run transition reproduce", values.switch,
               "print the cost, and write nothing"),
    ],
    "output": [
        Option("quiet", _SAMPLERS, values.switch, "print neither progress nor the summary"),
        Option("quiet", "search", values.switch, "print no progress"),
        Option("json", f"{_JOBS} analyze status weight exact bench doctor", values.switch,
               "print JSON, and nothing else, on standard output"),
        Option("csv", "analyze", values.switch, "print CSV, with one row per point"),
        Option("observables", "analyze", values.words,
               "the columns of the table and the panels of a figure, in this order, such as "
               "density,sign", "NAMES"),
        Option("against", "analyze", lambda name, value: value,
               "the horizontal axis of a figure: mu, mu/T, beta, mass or lattice (default: the "
               "parameter with the most values). Each value of the others is one curve", "AXIS"),
        Option("plot", "analyze", values.path,
               "draw all figures in this folder, as PNG and PDF, or only that of the scan if the "
               "name ends in .png or .pdf", "DIR|FILE"),
        Option("plot", "transition", values.path,
               "draw the transition line in this .png or .pdf file, or as both in a folder",
               "FILE|DIR"),
        Option("plot", "bench", values.path, "write bench.png, .pdf and .json there", "DIR"),
        Option("pyerrors", "analyze", values.path,
               "write the observables in the format of pyerrors", "FILE.json.gz"),
    ],
}
# fmt: on


LISTS = (values.words, read_targets, _measurable, _chains_of_files)
"""The readers of the flags that may be given several times."""


def groups_of(command: str) -> dict[str, list[Option]]:
    return {
        heading: [option for option in group if command in option.commands.split()]
        for heading, group in OPTIONS.items()
    }


@cache
def keys_of(command: str) -> dict[str, Option]:
    """The options that have a flag."""
    groups = groups_of(command).values()
    return {option.name: option for group in groups for option in group if not option.words}


def read_keys(command: str, typed: Iterable[tuple[str, object]]) -> Given:
    """None stands for a value that was not given."""
    given, keys = Given(), keys_of(command)
    for spelled, value in typed:
        name = values.spelling(spelled)
        if name not in keys:
            hint = values.suggestion(name, keys, f"the keys are the flags of {command} --help")
            raise InputError(f"unknown key {values.quoted(spelled)}: {hint}")
        if name in given:
            raise InputError(f"the key {name} is given twice: remove one")
        if value is not None:
            given[name] = keys[name].read(name, value)
    return given


def keywords_of(command: str, arguments: Mapping[str, object]) -> dict[str, object]:
    """Those of a function's `locals()` that are flags of `command`.

    The function must not loop over them itself: a debugger may change them meanwhile.
    """
    return {name: value for name, value in dict(arguments).items() if name in keys_of(command)}


def described(label: str, meaning: str) -> str:
    """One entry of a help text. The lines of `meaning` after the first are a list."""
    first, *items = meaning.split("\n")
    fill = partial(textwrap.fill, width=88, break_on_hyphens=False, initial_indent=" " * 6)
    entries = (fill(f"- {item}", subsequent_indent=" " * 8) for item in items)
    return "\n".join([f"  {label}", fill(first, subsequent_indent=" " * 6), *entries])


def like_command(command: str, **own: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a public function: its keywords get the help and the spellings of the command's flags.

    `own` describes the parameters that have no flag, or another meaning.
    """
    options = (option for group in groups_of(command).values() for option in group)
    meanings = {option.name: option.meaning for option in options} | own

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        names = inspect.signature(function).parameters

        @wraps(function)
        def respelled(*arguments: P.args, **keywords: P.kwargs) -> T:
            for typed in [typed for typed in keywords if typed not in names]:
                if (name := values.spelling(typed)) not in names:
                    hint = values.suggestion(name, names)
                    if name in keys_of(command) and function.__name__ == command:
                        hint = f"only the command `hpcsubset {command}` has that flag"
                    raise TypeError(f"{function.__name__} has no keyword {typed}: {hint}")
                if name in keywords:
                    raise TypeError(f"the keyword {name} is given twice: remove one")
                keywords[name] = keywords.pop(typed)
            try:
                return function(*arguments, **keywords)
            except InputError as error:
                error.args = (_with_keywords(str(error)),)
                raise

        entries = (described(name, meanings[name]) for name in names)
        respelled.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Parameters:", *entries])
        # help() would spell out numpy's type aliases, in one line of a thousand characters.
        plain = [each.replace(annotation=each.empty) for each in names.values()]
        vars(respelled)["__signature__"] = inspect.Signature(plain)
        return respelled

    return decorate


def _with_keywords(message: str) -> str:
    """With `resume=True` for `--resume`, and `subset="auto"` for `--subset auto`."""
    options = {option.name: option for group in OPTIONS.values() for option in group}

    def keyword(flag: re.Match[str]) -> str:
        name, value = (flag[1] or "").replace("-", "_"), flag[2]
        if name not in options:
            return flag[0]
        if options[name].read is values.switch:
            return f"{name}=True{f' {value}' if value else ''}"
        return name if not value else f"{name}={value if value.isdecimal() else repr(value)}"

    words = "|".join(("auto", "none", "always", *ENSEMBLES, "strip", *MEASURABLE))
    value = rf"(?:[^\s\d]*\d|(?:{words})\b)(?:\S*[^\s,.:;)])?"
    return re.sub(
        rf"hpcsubset \w+ [^`]*|(?<![^ (])--([a-z][a-z-]*)(?: ({value}))?", keyword, message
    )


def read_with_file(command: str, input_file: object, given: Given) -> Given:
    """The keys of the `input_file`, if there is one, and over them those that are `given`."""
    if input_file is None:
        return given
    path = values.path("the input file", input_file)
    entries = [entry for entry in read_input_file(path) if values.spelling(entry[0]) not in given]
    try:
        return read_keys(command, entries) | given
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def check_resume(
    output: Path,
    stored: Mapping[str, Any],
    given: Mapping[str, Any],
    may_grow: Collection[str] = (),
) -> None:
    """Refuse to continue `output` with other values than it has. `auto` agrees with any."""
    changed = [
        name
        for name, new in given.items()
        if not (new >= stored[name] if name in may_grow else _agrees(new, stored[name]))
    ]
    if changed:
        differences = (
            f"{name} {_shown(stored[name])}, not {_shown(given[name])}" for name in changed
        )
        fix = f"at least {stored[changed[0]]}" if changed[0] in may_grow else "its own parameters"
        raise InputError(
            f"{output} has {', and '.join(differences)}: "
            f"resume it with {fix}, or choose another output"
        )


def over_stored(stored: Mapping[str, Any], given: Given) -> Given:
    """`given`, with the stored value wherever it has none or one that agrees."""
    kept = {name: old for name, old in stored.items() if _agrees(given.get(name, old), old)}
    return given | kept


def _agrees(new: object, old: object) -> bool:
    return new == "auto" or values.rounded(new) == values.rounded(old)


def _shown(value: object) -> object:
    return "free" if value is None else str(value).lower() if isinstance(value, bool) else value
