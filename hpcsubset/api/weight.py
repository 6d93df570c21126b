"""The weight of one link field's subset."""

import cmath
import math
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hpcsubset.engines.base import Engine, Summation
from hpcsubset.engines.canonical.weights import canonical_bytes, canonical_weights, sums_per_circle
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Canonical, Extras
from hpcsubset.errors import InputError, warn_caller
from hpcsubset.inputs.model_input import model_of
from hpcsubset.inputs.options import Given, keywords_of, like_command, read_keys
from hpcsubset.memory import require_memory
from hpcsubset.parallel.summation import common_instruction_set, lead
from hpcsubset.parallel.world import Communicator, checked_world
from hpcsubset.physics.gauge import mean_plaquette
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, checked_links, lattice_of
from hpcsubset.physics.subsets import Subset
from hpcsubset.text import field_table

Number = TypeVar("Number", float, complex)

_EXTRAS = ("derivatives", "canonical")
_LOG_SMALLEST, _LOG_LARGEST = math.log(sys.float_info.min), math.log(sys.float_info.max) - 1e-12


@dataclass(frozen=True)
class CanonicalWeight:
    """The canonical weight sigma_b of one baryon number b.

    Attributes:
        value: sigma_b. None where rounding hides it, or outside the range of a double.
        log_abs: ln |sigma_b|. None where rounding hides it.
        phase: Its argument. None where rounding hides it.
        log_bound: The logarithm of a bound on its rounding error.
    """

    value: complex | None
    log_abs: float | None
    phase: float | None
    log_bound: float


@dataclass(frozen=True)
class Weight:
    """Means of w = det(D)^flavours exp(-S) over one subset.

    A value is None if it was not asked for, or lies outside the range of a double.

    Attributes:
        sigma: The mean of w.
        log_abs_sigma: ln |sigma|.
        phase: The argument of sigma.
        relative_error: The rounding error of sigma, estimated on the high side.
        abs_mean: The mean of |w|. None from an engine that visits no members.
        log_abs_mean: Its logarithm.
        plaquette: That of the links as given. None in one dimension.
        members: The number of members.
        engine: The algorithm that summed them.
        isa: Its instruction set.
        ranks: The MPI ranks that shared the sum.
        seconds: The time that it took.
        dsigma_dmu: d sigma / d mu.
        dsigma_dm: d sigma / dm.
        dlog_sigma_dmu: d ln sigma / d mu.
        dlog_sigma_dm: d ln sigma / dm.
        canonical: A `CanonicalWeight` for each baryon number.
    """

    sigma: complex | None
    log_abs_sigma: float
    phase: float
    relative_error: float
    abs_mean: float | None
    log_abs_mean: float | None
    plaquette: float | None
    members: int
    engine: str
    isa: str
    ranks: int
    seconds: float
    dsigma_dmu: complex | None = None
    dsigma_dm: complex | None = None
    dlog_sigma_dmu: complex | None = None
    dlog_sigma_dm: complex | None = None
    canonical: dict[Fraction | int, CanonicalWeight] | None = None

    __repr__ = field_table


@like_command(
    "weight",
    links="the link field, an array of SU(3) matrices of shape (Nt, N1, ..., d, 3, 3)",
    mpi="share the sum among all MPI ranks",
    draw="for a drawn or reflected subset, the `draw` that `read_links` gives from a run file",
)
def weight(
    links: ArrayLike,
    *,
    mu: complex = 0.0,
    mass: float = 0.0,
    beta: float = 0.0,
    flavours: int = 1,
    boundary: str = "antiperiodic",
    subset: str = "full",
    engine: str = "auto",
    isa: str | None = None,
    derivatives: bool = False,
    canonical: bool = False,
    mpi: bool = False,
    draw: ArrayLike | None = None,
) -> Weight:
    """Sum the subset of `links`, as they are.

    With `mpi` the call is collective: all ranks share the sum for rank 0's arguments, and all
    return its result. Another rank may give None for `links`, and is warned if it asks for another
    weight. Bad input raises InputError.
    """
    keywords = keywords_of("weight", locals())

    def checked() -> tuple[Model, Links, Given]:
        field, given = checked_links(links), read_keys("weight", keywords.items())
        return model_of(given | {"lattice": lattice_of(field)}), field, given | {"draw": draw}

    ranks = checked_world({}) if mpi else Communicator()
    model, field, given = ranks.on_root(checked)
    if ranks.rank > 0:
        with suppress(InputError):  # it has no request of its own
            own_model, own_field, _ = checked()
            if own_model != model or not np.array_equal(own_field, field):
                text = "gets the weight of rank 0's links and physics: for its own, leave out mpi"
                warn_caller(f"rank {ranks.rank} {text}", RuntimeWarning)
    return weigh(ranks, model, field, given)


def weigh(
    ranks: Communicator,
    model: Model,
    links: Links,
    given: Given,
    progress: Callable[[float, float], None] | None = None,
) -> Weight:
    """Collective: `weight` for a model, links and options that have been checked.

    On rank 0, `progress` hears the members summed, and the total as far as it is known.
    """
    derivatives, canonical = (given.get(name, False) for name in _EXTRAS)
    engine_name, isa = given.get("engine", "auto"), common_instruction_set(ranks, given.get("isa"))
    subset = model.subset.stored(given.get("draw"))
    engines: list[Engine] = []  # built on every rank, so that none loads a kernel on the clock
    ranks.on_each(lambda: engines.append(make_engine(model, engine_name, isa)))

    def task(summation: Summation) -> Weight:
        parts = {
            "the engine": engines[0].bytes_needed(
                model, Extras.ALL if derivatives else Extras.NONE
            ),
            "the canonical weights": canonical and canonical_bytes(model),
        }
        require_memory(f"a weight on {model.lattice}", parts)
        return _measure(engines[0], links, subset, summation, ranks.size, derivatives, canonical)

    if progress is None:
        return lead(ranks, task)
    circle = sums_per_circle(model) if canonical and not engines[0].has_canonical else 0
    return lead(ranks, task, progress=_in_members(progress, subset.members, circle))


def _in_members(
    progress: Callable[[float, float], None], members: int, circle: int
) -> Callable[[float], None]:
    """Follows one sum and then `circle` more at a time, by the share of each that is done."""
    finished, planned = 0, 1 + circle

    def hear(share: float) -> None:
        nonlocal finished, planned
        if finished == planned:
            planned += circle
        progress((finished + share) * members, planned * members)
        if share == 1:
            finished += 1

    return hear


def _measure(
    engine: Engine,
    links: Links,
    subset: Subset,
    summation: Summation,
    ranks: int,
    derivatives: bool,
    canonical: bool,
) -> Weight:
    started = time.perf_counter()
    sums = summation(engine, links, subset, Extras.ALL if derivatives else Extras.NONE)
    by_quarks = canonical_weights(engine, links, subset, summation) if canonical else None
    seconds = time.perf_counter() - started
    sigma, log_scale = sums.sigma, sums.log_scale
    result = Weight(
        sigma=_unscaled(sigma, log_scale),
        log_abs_sigma=_log_abs(sigma, log_scale),
        phase=cmath.phase(sigma),
        relative_error=sums.rounding / abs(sigma) if sigma else math.inf,
        abs_mean=_unscaled(sums.abs_mean, log_scale) if engine.has_abs_mean else None,
        log_abs_mean=_log_abs(sums.abs_mean, log_scale) if engine.has_abs_mean else None,
        plaquette=mean_plaquette(links),
        members=subset.members,
        engine=engine.name,
        isa=engine.isa,
        ranks=ranks,
        seconds=seconds,
        canonical=None if by_quarks is None else _by_baryons(by_quarks),
    )
    if not derivatives:
        return result
    return replace(
        result,
        dsigma_dmu=_unscaled(sums.dsigma_dmu, log_scale),
        dsigma_dm=_unscaled(sums.dsigma_dm, log_scale),
        dlog_sigma_dmu=sums.dsigma_dmu / sigma if sigma else None,
        dlog_sigma_dm=sums.dsigma_dm / sigma if sigma else None,
    )


def _by_baryons(weights: Canonical) -> dict[Fraction | int, CanonicalWeight]:
    rows = zip(*(column.tolist() for column in weights), strict=True)
    return {
        Fraction(quarks, 3) if quarks % 3 else quarks // 3: CanonicalWeight(
            value=_unscaled(value, log_scale) if value else None,
            log_abs=_log_abs(value, log_scale) if value else None,
            phase=cmath.phase(value) if value else None,
            log_bound=_log_abs(bound, log_scale),
        )
        for quarks, log_scale, value, bound in rows
    }


def _log_abs(value: complex, log_scale: float) -> float:
    return math.log(abs(value)) + log_scale if value else -math.inf


def _unscaled(value: Number, log_scale: float) -> Number | None:
    """value exp(log_scale), if a double holds it."""
    if not value:
        return value
    if not _LOG_SMALLEST <= _log_abs(value, log_scale) <= _LOG_LARGEST:
        return None
    root = math.exp(log_scale / 2)  # the scale alone may be out of range
    return value * root * root
