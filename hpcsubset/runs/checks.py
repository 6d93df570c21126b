"""Whether a point can be sampled, and with which engine and proposal."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from hpcsubset.analysis.observables import IMAGINARY_PARTS, NAMES, missing_columns
from hpcsubset.engines.choice import ENGINES, choose_engine
from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.memory import require_memory
from hpcsubset.physics.subset_names import KEEP_ACTION
from hpcsubset.sampling.measurement import MEASUREMENTS, columns, measurements, measurer
from hpcsubset.sampling.proposals.choice import KINDS, needs_members, resolve
from hpcsubset.storage.runs.description import Point, Request

_COPIES_OF_A_STATE = 3  # the last one, the new one, and one on its way to the file


def resolved(request: Request) -> Point:
    """With its engine and proposal named, if it can be sampled. It must name its subset."""
    model, options = request.model, request.options
    model.check_mu_on_an_axis()
    engine = choose_engine(model, request.engine, needs_abs_mean=bool(needs_members(options)))
    check_columns(request, columns(model, options))
    point = Point(**vars(replace(request, engine=engine, options=resolve(options, engine))))
    check_memory([point])
    return point


def check_columns(point: Request, names: Sequence[str]) -> None:
    """Refuse columns that a chain cannot make, and targets that they do not give."""
    measurer(point.model, point.options, names)
    for target in point.targets:
        name = values.word("observable", target.observable, NAMES)
        if name in IMAGINARY_PARTS and point.model.mu.real:
            raise InputError(f"target_error names the {name}, which needs an imaginary mu")
        if missing := missing_columns(name, point.model, names):
            raise InputError(f"target_error names the {name}, which {_why_not(point, missing[0])}")


def _why_not(point: Request, column: str) -> str:
    """Why the point lacks this column, and the fix."""
    model, options = point.model, point.options
    if column.startswith("plaquette") and model.lattice.plaquette_count:
        return f"needs members with one plaquette, unlike those of {model.subset}: {KEEP_ACTION}"
    maker = next((each for each in MEASUREMENTS if column in each.columns(model)), None)
    if maker is None:
        return f"is not measured on {model.lattice} at mu = {model.mu:g}: remove it"
    if maker.option and not getattr(options, maker.option):
        return f"is not measured: start a run with {_flag(maker.option)}"
    if (only := maker.only_in(model)) not in (None, options.sampled):
        return f"only the {only} ensemble has: start a run with --ensemble {only}"
    return "the release that began this run did not measure: remove it, or start a new run"


def check_memory(points: Sequence[Point]) -> None:
    """A rank works on one chain at a time, and rank 0 also keeps the state of every chain."""
    links = sum(p.chains * math.prod(p.model.lattice.link_shape) for p in points)
    for point in points:
        model, options, engine = point.model, point.options, ENGINES[point.engine]
        parts = Counter[str]()
        parts["the engine"] = engine.bytes_needed(model, options.observables)
        parts["the proposal"] = KINDS[options.proposal].bytes_needed(model)
        for each in measurements(model, options):
            is_default = each.option is None or each.option == "observables"
            part = "the engine" if is_default else _flag(str(each.option))
            parts[part] += each.memory(model, options, engine)
        parts["the links of all chains"] = _COPIES_OF_A_STATE * 16 * links
        require_memory(f"a run on {model.lattice}", parts)


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")
