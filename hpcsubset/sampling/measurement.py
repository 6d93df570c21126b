"""What a step measures: the table of the history's columns. See docs/internals/reference.md.

A new measurement is a row of `MEASUREMENTS`. analysis/observables.py turns columns into results.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcsubset.engines.base import Engine, Summation, sum_alone
from hpcsubset.engines.canonical.weights import canonical_bytes, canonical_weights, sums_per_circle
from hpcsubset.engines.choice import ENGINES
from hpcsubset.engines.lu import LuEngine
from hpcsubset.engines.sums import Extras, Sums
from hpcsubset.engines.susceptibility import (
    Parameter,
    log_abs_mean_slope,
    second_derivative,
    shifted_models,
)
from hpcsubset.errors import InputError
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset
from hpcsubset.sampling.ensembles import ENSEMBLES, PHASE_QUENCHED, Ensemble
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.choice import kind_of

HistoryRow = tuple[float, ...]

# These describe the step itself, and not the subset that it kept.
STEP_COLUMNS = ("accepted", "repairs", "drift", "link_drift")

_BARE_SUM = 0.4  # of the time of one with all extras


class Sample(NamedTuple):
    """The subset that a step kept, and the means to sum it again."""

    engine: Engine
    summation: Summation
    links: Links
    subset: Subset
    sums: Sums
    norm: float  # the sampled weight, in the units of `sums`
    quenched: Sequence[float]  # `Proposal.means` of the move that led here

    @property
    def extensive_norm(self) -> float:
        return self.norm * self.engine.model.lattice.volume


class Measurement(NamedTuple):
    """One or more columns of the history."""

    observables: Sequence[str]  # any of which asks for it
    columns: Callable[[Model], Sequence[str]]  # none on a model that has no such quantity
    values: Callable[[Sample], Sequence[float]]
    extras: Extras = Extras.NONE  # that it needs of the step's own sum
    sums: Callable[[Model, ChainOptions, type[Engine]], float] = lambda *_: 0.0  # further ones
    memory: Callable[[Model, ChainOptions, type[Engine]], int] = lambda *_: 0  # in bytes

    def only_in(self, model: Model) -> Ensemble | None:
        """The ensemble that it belongs to, if the others lack it."""
        own = set(self.columns(model))
        return next((each for each in ENSEMBLES.values() if own & {*each.own_columns}), None)

    def is_wanted(self, model: Model, options: ChainOptions) -> bool:
        is_asked = bool(options.asked.intersection(self.observables) and self.columns(model))
        return is_asked and self.only_in(model) in (None, options.sampled)


def _weight(sample: Sample) -> Sequence[float]:
    sums, sigma = sample.sums, sample.sums.sigma.real
    log_weight = math.log(abs(sigma)) + sums.log_scale if sigma else -math.inf
    return sigma / sample.norm, sigma / sums.abs_mean, log_weight, sums.rounding / sample.norm


def _density(sample: Sample) -> Sequence[float]:
    """Re sigma is even in Re mu and in m, so at 0 its slopes would be rounding noise."""
    return (
        sample.sums.dsigma_dmu.real / sample.extensive_norm if sample.engine.model.mu.real else 0.0,
    )


def _condensate(sample: Sample) -> Sequence[float]:
    return (
        sample.sums.dsigma_dm.real / sample.extensive_norm if sample.engine.model.mass else 0.0,
    )


def _quenched_density(sample: Sample) -> Sequence[float]:
    """The link updates have it for free. After a blind move it takes a difference of two sums."""
    engine, summation, links, subset, *_ = sample
    density = sample.quenched[0]
    if not engine.model.mu.real:
        return (0.0,)
    if math.isnan(density):
        density = log_abs_mean_slope(engine, links, subset, summation) / engine.model.lattice.volume
    return (density,)


def _blind_stencil(model: Model, options: ChainOptions, engine: type[Engine]) -> list[Model]:
    """The models that the phase-quenched density needs."""
    is_needed = model.mu.real and not kind_of(options, engine).has_means
    return shifted_models("mu", model, engine) if is_needed else []


def _quenched(name: str) -> Measurement:
    """One of the other phase-quenched means."""
    column = f"phase_quenched_{name}"
    place = PHASE_QUENCHED.own_columns.index(column)

    def columns(model: Model) -> Sequence[str]:
        is_defined = not model.mu.imag and (name != "plaquette" or model.lattice.plaquette_count)
        return [column] if is_defined else []

    def values(sample: Sample) -> Sequence[float]:
        mean = sample.quenched[place]
        return (_of_field_alone(sample)[name] if math.isnan(mean) else mean,)

    def memory(model: Model, options: ChainOptions, engine: type[Engine]) -> int:
        is_needed = name == "condensate" and not kind_of(options, engine).has_means
        return LuEngine.bytes_needed(model, Extras.ALL) if is_needed else 0

    return Measurement((name, column), columns, values, memory=memory)


def _of_field_alone(sample: Sample) -> dict[str, float]:
    """The phase-quenched means, where the link updates have not given them.

    After a blind move, all members of a subset are equally likely. So this one counts with its |w|.
    """
    engine, model = sample.engine, sample.engine.model
    sums = _sums_alone(model, engine.isa, sample.links.tobytes())
    share = math.exp(sums.log_scale - sample.sums.log_scale) / sample.norm
    share = share if math.isnan(sample.quenched[-1]) else 1 / sums.abs_mean
    volume, unit = model.lattice.volume, share * sums.abs_mean / sums.sigma
    means = {
        "condensate": sums.dsigma_dm / volume,
        "plaquette": sums.plaquette,
        "polyakov": sums.polyakov,
    }
    return {name: (unit * each).real for name, each in means.items()}


@functools.lru_cache(maxsize=1)
def _sums_alone(model: Model, isa: str, links: bytes) -> Sums:
    """Several columns ask for the same."""
    engine = _engine_alone(model, isa)
    return sum_alone(engine, np.frombuffer(links, np.complex128), engine.model.subset, Extras.ALL)


@functools.lru_cache(maxsize=1)
def _engine_alone(model: Model, isa: str) -> Engine:
    return LuEngine(model.with_subset("none"), isa)


def _curvature(parameter: Parameter, sample: Sample) -> Sequence[float]:
    engine, summation, links, subset, sums, *_ = sample
    curvature = second_derivative(parameter, engine, links, subset, summation, sums.log_scale)
    return (curvature / sample.extensive_norm,)


def _stencil_sums(
    parameter: Parameter, model: Model, options: ChainOptions, engine: type[Engine]
) -> float:
    if parameter == "mass" and not model.mass:
        return 4.0  # one sum, but with a mass
    return len(shifted_models(parameter, model, engine)) or _BARE_SUM


def _stencil_bytes(
    parameter: Parameter, model: Model, options: ChainOptions, engine: type[Engine]
) -> int:
    return sum(
        engine.bytes_needed(each, Extras.ALL) for each in shifted_models(parameter, model, engine)
    )


def _canonical_columns(model: Model) -> Sequence[str]:
    top = 3 * model.flavours * model.lattice.spatial_volume
    quark_numbers = range(-top, top + 1, model.subset.quarks_per_term)
    return [f"canonical_{kind}q{q}" for kind in ("", "bound_") for q in quark_numbers]


def _canonical_shares(sample: Sample) -> Sequence[float]:
    """The phase of the fugacity is left out, so that an imaginary mu hides no quark number."""
    engine, summation, links, subset, sums, norm, _ = sample
    weights = canonical_weights(engine, links, subset, summation, thorough=False)
    log_fugacities = weights.quark_numbers * engine.model.mu.real * engine.model.lattice.nt
    units = np.exp(weights.log_scales + log_fugacities - (math.log(norm) + sums.log_scale))
    return (*(weights.values.real * units).tolist(), *(weights.bounds * units).tolist())


def _canonical_sums(model: Model, options: ChainOptions, engine: type[Engine]) -> float:
    return 0.0 if engine.has_canonical else _BARE_SUM * sums_per_circle(model)


_OF_DENSITY = ("density", "imaginary_density", "number_susceptibility")
_OF_PLAQUETTE = ("plaquette", "plaquette_susceptibility", "plaquette_binder")
_OF_POLYAKOV = ("polyakov", "anti_polyakov", "imaginary_polyakov", "polyakov_susceptibility")

MEASUREMENTS = [
    Measurement(["sign"], lambda _: ["sign", "ratio", "log_weight", "rounding"], _weight),
    Measurement(_OF_DENSITY, lambda _: ["density"], _density, Extras.BY_MU),
    Measurement(
        ["condensate", "susceptibility"], lambda _: ["condensate"], _condensate, Extras.BY_MASS
    ),
    Measurement(
        _OF_POLYAKOV,
        lambda _: ["polyakov", "anti_polyakov"],
        lambda s: [s.sums.polyakov.real / s.norm, s.sums.anti_polyakov.real / s.norm],
        Extras.POLYAKOV,
    ),
    Measurement(
        _OF_PLAQUETTE,
        lambda model: ["plaquette"] if model.lattice.plaquette_count else [],
        lambda s: [s.sums.plaquette.real / s.norm],
        Extras.PLAQUETTE,
    ),
    Measurement(
        _OF_DENSITY,
        lambda model: ["imaginary_density"] if model.mu.imag else [],
        lambda s: [s.sums.dsigma_dmu.imag / s.extensive_norm],
        Extras.BY_MU,
    ),
    Measurement(
        _OF_POLYAKOV,
        lambda model: ["imaginary_polyakov"] if model.mu.imag else [],
        lambda s: [s.sums.polyakov.imag / s.norm],
        Extras.POLYAKOV,
    ),
    Measurement(
        ["density", "phase_quenched_density"],
        lambda model: [] if model.mu.imag else ["phase_quenched_density"],
        _quenched_density,
        sums=lambda *arguments: _BARE_SUM * len(_blind_stencil(*arguments)),
        memory=lambda model, options, engine: sum(
            engine.bytes_needed(each, Extras.NONE)
            for each in _blind_stencil(model, options, engine)
        ),
    ),
    Measurement(
        ["susceptibility"],
        lambda _: ["mass_curvature"],
        partial(_curvature, "mass"),
        sums=partial(_stencil_sums, "mass"),
        memory=partial(_stencil_bytes, "mass"),
    ),
    Measurement(
        ["number_susceptibility"],
        lambda _: ["mu_curvature"],
        partial(_curvature, "mu"),
        sums=partial(_stencil_sums, "mu"),
        memory=partial(_stencil_bytes, "mu"),
    ),
    Measurement(
        ["polyakov_susceptibility"],
        lambda _: ["polyakov_square"],
        lambda s: [s.sums.polyakov_square.real / s.norm],
        Extras.POLYAKOV,
    ),
    Measurement(
        ["canonical"],
        _canonical_columns,
        _canonical_shares,
        sums=_canonical_sums,
        memory=lambda model, *_: canonical_bytes(model),
    ),
    *map(_quenched, ("condensate", "plaquette", "polyakov")),
]
MEASURABLE = tuple(dict.fromkeys(name for each in MEASUREMENTS for name in each.observables))


def measurements(model: Model, options: ChainOptions) -> list[Measurement]:
    """Those that a new chain makes."""
    return [each for each in MEASUREMENTS if each.is_wanted(model, options)]


def columns(model: Model, options: ChainOptions) -> tuple[str, ...]:
    """The names of the numbers in a new chain's row."""
    measured = (name for each in measurements(model, options) for name in each.columns(model))
    return (*STEP_COLUMNS, *measured)


def extras_of(made: Iterable[Measurement]) -> Extras:
    return functools.reduce(operator.or_, (each.extras for each in made))


def sum_seconds(model: Model, options: ChainOptions, name: str) -> tuple[float, float]:
    """For the cost model, of all sums of a step: what they need once, and for each member."""
    made, engine = measurements(model, options), ENGINES[name]
    further = sum(each.sums(model, options, engine) for each in made)
    own, whole = (engine.seconds(model, extras) for extras in (extras_of(made), Extras.ALL))
    return own[0] + further * whole[0], own[1] + further * whole[1]


def measurer(
    model: Model, options: ChainOptions, names: Sequence[str]
) -> tuple[Callable[[Sample], HistoryRow], Extras]:
    """The function that gives these columns after STEP_COLUMNS, and what it needs of a sum.

    A stored point has the columns of the release that began it, and measures nothing else.
    """
    head, wanted = tuple(names[: len(STEP_COLUMNS)]), names[len(STEP_COLUMNS) :]
    needed = [each for each in measurements(model, options) if {*each.columns(model)} & {*wanted}]
    made = [name for each in needed for name in each.columns(model)]
    places = {name: place for place, name in enumerate(made)}
    if unknown := [name for name in wanted if name not in places]:
        raise InputError(f"this release does not measure the column {unknown[0]}")
    if head != STEP_COLUMNS or not wanted or wanted[0] != "sign":
        raise InputError(f"a history must begin with the columns {', '.join(STEP_COLUMNS)}, sign")
    order = [places[name] for name in wanted]

    def measure(sample: Sample) -> HistoryRow:
        values = [value for each in needed for value in each.values(sample)]
        return tuple([values[place] for place in order])

    return measure, extras_of(needed)
