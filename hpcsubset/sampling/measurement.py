"""What a step measures: the table of the history's columns. docs/python.md describes them.

A new measurement is a row of `MEASUREMENTS`. analysis/observables.py turns columns into results.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcsubset.engines.base import Engine, Summation
from hpcsubset.engines.canonical.weights import canonical_bytes, canonical_weights, sums_per_circle
from hpcsubset.engines.choice import ENGINES
from hpcsubset.engines.sums import Sums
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
from hpcsubset.sampling.ensembles import ENSEMBLES, Ensemble
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.choice import kind_of

HistoryRow = tuple[float, ...]

# These describe the step itself, and not the subset that it kept.
STEP_COLUMNS = ("accepted", "repairs", "drift", "link_drift")

_BARE_SUM = 0.4  # of the time of one with observables


class Sample(NamedTuple):
    """The subset that a step kept, and the means to sum it again."""

    engine: Engine
    summation: Summation
    links: Links
    subset: Subset
    sums: Sums
    norm: float  # the sampled weight, in the units of `sums`
    move_density: float  # `Proposal.density` of the move that led here

    @property
    def extensive_norm(self) -> float:
        return self.norm * self.engine.model.lattice.volume


class Measurement(NamedTuple):
    """One or more columns of the history."""

    columns: Callable[[Model], Sequence[str]]  # none on a model that has no such quantity
    values: Callable[[Sample], Sequence[float]]
    option: str | None = "observables"  # the switch of `ChainOptions` that asks for it
    sums: Callable[[Model, ChainOptions, type[Engine]], float] = lambda *_: 0.0  # further ones
    memory: Callable[[Model, ChainOptions, type[Engine]], int] = lambda *_: 0  # in bytes

    def only_in(self, model: Model) -> Ensemble | None:
        """The ensemble that it belongs to, if the others lack it."""
        own = set(self.columns(model))
        return next((each for each in ENSEMBLES.values() if own & {*each.own_columns}), None)

    def is_wanted(self, model: Model, options: ChainOptions) -> bool:
        is_on = self.option is None or getattr(options, self.option)
        return bool(is_on and self.columns(model)) and self.only_in(model) in (
            None,
            options.sampled,
        )


def _weight(sample: Sample) -> Sequence[float]:
    sums, sigma = sample.sums, sample.sums.sigma.real
    log_weight = math.log(abs(sigma)) + sums.log_scale if sigma else -math.inf
    return sigma / sample.norm, sigma / sums.abs_mean, log_weight, sums.rounding / sample.norm


def _first_derivatives(sample: Sample) -> Sequence[float]:
    """Re sigma is even in Re mu and in m, so at 0 its slopes would be rounding noise."""
    model, sums, norm = sample.engine.model, sample.sums, sample.extensive_norm
    by_mu = sums.dsigma_dmu.real / norm if model.mu.real else 0.0
    return by_mu, sums.dsigma_dm.real / norm if model.mass else 0.0


def _imaginary_parts(sample: Sample) -> Sequence[float]:
    sums = sample.sums
    return sums.dsigma_dmu.imag / sample.extensive_norm, sums.polyakov.imag / sample.norm


def _phase_quenched_density(sample: Sample) -> Sequence[float]:
    """The link updates have it for free. After a blind move it takes a difference of two sums."""
    engine, summation, links, subset, *_, density = sample
    if not engine.model.mu.real:
        return (0.0,)
    if math.isnan(density):
        density = log_abs_mean_slope(engine, links, subset, summation) / engine.model.lattice.volume
    return (density,)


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
    return sum(engine.bytes_needed(each, True) for each in shifted_models(parameter, model, engine))


def _blind_stencil(model: Model, options: ChainOptions, engine: type[Engine]) -> list[Model]:
    """The models that the phase-quenched density needs."""
    is_needed = model.mu.real and not kind_of(options, engine).measures_density
    return shifted_models("mu", model, engine) if is_needed else []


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


MEASUREMENTS = [
    Measurement(lambda _: ["sign", "ratio", "log_weight", "rounding"], _weight, option=None),
    Measurement(lambda _: ["density", "condensate"], _first_derivatives),
    Measurement(
        lambda _: ["polyakov", "anti_polyakov"],
        lambda s: [s.sums.polyakov.real / s.norm, s.sums.anti_polyakov.real / s.norm],
    ),
    Measurement(
        lambda model: ["plaquette"] if model.lattice.plaquette_count else [],
        lambda s: [s.sums.plaquette.real / s.norm],
    ),
    Measurement(
        lambda model: ["imaginary_density", "imaginary_polyakov"] if model.mu.imag else [],
        _imaginary_parts,
    ),
    Measurement(
        lambda model: [] if model.mu.imag else ["phase_quenched_density"],
        _phase_quenched_density,
        sums=lambda *arguments: _BARE_SUM * len(_blind_stencil(*arguments)),
        memory=lambda model, options, engine: sum(
            engine.bytes_needed(each, False) for each in _blind_stencil(model, options, engine)
        ),
    ),
    Measurement(
        lambda _: ["mass_curvature"],
        partial(_curvature, "mass"),
        option="susceptibility",
        sums=partial(_stencil_sums, "mass"),
        memory=partial(_stencil_bytes, "mass"),
    ),
    Measurement(
        lambda _: ["mu_curvature"],
        partial(_curvature, "mu"),
        option="number_susceptibility",
        sums=partial(_stencil_sums, "mu"),
        memory=partial(_stencil_bytes, "mu"),
    ),
    Measurement(
        lambda _: ["polyakov_square"],
        lambda s: [s.sums.polyakov_square.real / s.norm],
        option="polyakov_susceptibility",
    ),
    Measurement(
        _canonical_columns,
        _canonical_shares,
        option="canonical",
        sums=_canonical_sums,
        memory=lambda model, *_: canonical_bytes(model),
    ),
]


def measurements(model: Model, options: ChainOptions) -> list[Measurement]:
    """Those that a new chain makes."""
    return [each for each in MEASUREMENTS if each.is_wanted(model, options)]


def columns(model: Model, options: ChainOptions) -> tuple[str, ...]:
    """The names of the numbers in a new chain's row."""
    measured = (name for each in measurements(model, options) for name in each.columns(model))
    return (*STEP_COLUMNS, *measured)


def sums_per_step(model: Model, options: ChainOptions, engine: str) -> float:
    """For the cost model: the time of a step's sums, in units of one with observables."""
    return 1 + sum(
        each.sums(model, options, ENGINES[engine]) for each in measurements(model, options)
    )


def measurer(
    model: Model, options: ChainOptions, names: Sequence[str]
) -> Callable[[Sample], HistoryRow]:
    """The function that gives those of these columns that follow STEP_COLUMNS, in their order.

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

    return measure
