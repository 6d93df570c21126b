"""Whether a point can be sampled, and with which engine and proposal."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from hpcsubset.analysis.observables import (
    IMAGINARY_PARTS,
    NAMES,
    flag_for,
    missing_columns,
    why_missing,
)
from hpcsubset.engines.choice import ENGINES, choose_engine
from hpcsubset.engines.dense import usual_route
from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.memory import require_memory
from hpcsubset.sampling.measurement import columns, extras_of, measurements, measurer
from hpcsubset.sampling.options import SWITCHES, USUAL
from hpcsubset.sampling.proposals.choice import KINDS, needs_members, resolve
from hpcsubset.sampling.proposals.phase_quenched import usual_hits
from hpcsubset.storage.runs.description import Point, Request

_COPIES_OF_A_STATE = 3  # the last one, the new one, and one on its way to the file


def resolved(request: Request) -> Point:
    """With its engine and proposal named, if it can be sampled. It must name its subset."""
    model, options = request.model, request.options
    model.check_mu_on_an_axis()
    engine = choose_engine(model, request.engine, needs_abs_mean=bool(needs_members(options)))
    check_columns(request, columns(model, options))
    route = usual_route(model.lattice) if options.route == "auto" else options.route
    options = replace(resolve(options, engine), hits=options.hits or usual_hits(model), route=route)
    point = Point(**vars(replace(request, engine=engine, options=options)))
    check_memory([point])
    return point


def check_columns(point: Request, names: Sequence[str]) -> None:
    """Refuse columns that a chain cannot make, and what is asked for but not given by them."""
    measurer(point.model, point.options, names)
    for name in sorted({*point.options.observables} - {*USUAL, *IMAGINARY_PARTS, "canonical"}):
        if missing_columns(name, point.model, names):
            why = why_missing(point, name, names)
            raise InputError(f"observables names the {name}, which {why}")
    for target in point.targets:
        name = values.word("observable", target.observable, NAMES)
        if name in IMAGINARY_PARTS and point.model.mu.real:
            raise InputError(f"target_error names the {name}, which needs an imaginary mu")
        if missing_columns(name, point.model, names):
            raise InputError(
                f"target_error names the {name}, which {why_missing(point, name, names)}"
            )


def check_memory(points: Sequence[Point]) -> None:
    """A rank works on one chain at a time, and rank 0 also keeps the state of every chain."""
    links = sum(p.chains * math.prod(p.model.lattice.link_shape) for p in points)
    for point in points:
        model, options, engine = point.model, point.options, ENGINES[point.engine]
        parts = Counter[str]()
        made = measurements(model, options)
        parts["the engine"] = engine.bytes_needed(model, extras_of(made))
        parts["the proposal"] = KINDS[options.proposal].bytes_needed(model)
        for each in made:
            name = each.observables[0]
            part = flag_for(name) if name in SWITCHES else "the engine"
            parts[part] += each.memory(model, options, engine)
        parts["the links of all chains"] = _COPIES_OF_A_STATE * 16 * links
        require_memory(f"a run on {model.lattice}", parts)
