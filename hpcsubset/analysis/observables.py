"""The table of observables: each is a formula in the means of some columns of the history."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcsubset.analysis.estimates import ByChain, ChainId, Fluctuations, step_numbers
from hpcsubset.engines.choice import ENGINES
from hpcsubset.engines.susceptibility import step_error
from hpcsubset.inputs.model_input import physics
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals
from hpcsubset.physics.subset_names import KEEP_ACTION
from hpcsubset.physics.subsets import Subset
from hpcsubset.sampling.measurement import MEASUREMENTS
from hpcsubset.sampling.measurement import columns as columns_of
from hpcsubset.sampling.options import SWITCHES
from hpcsubset.storage.runs.description import Request
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord

_COMPLEX_STEP = 1e-100  # Im f(x + i h) / h is f'(x), and no digits cancel
_LEAST_SIGN = 1e-9  # of a step, below which rounding hides the plaquette in its column

_POWERS = {f"plaquette^{power}": power for power in range(1, 5)}
"""Ingredients that no history holds: the powers of a step's plaquette, about a typical value."""

Ratio = Callable[[ByChain, ByChain | None], Fluctuations]
"""The mean of a column over that of the sign, or with None its plain mean."""


class Observable(NamedTuple):
    """The two functions take the model, and then the mean of each ingredient."""

    symbol: str  # for the axis of a figure, in units of the spacing a in d dimensions
    ingredients: tuple[str, ...]  # columns of the history
    formula: Callable[..., complex] = lambda _, mean: mean  # it must be analytic
    systematic: Callable[..., float] = lambda *_: 0.0
    is_reweighted: bool = True  # then a column's mean is <column> / <sign>
    is_of_step: bool = True  # it is measured on the field that has the step's plaquette


def _susceptibility(model: Model, curvature: complex, slope: complex, im: complex = 0) -> complex:
    """(ln Z)'' / V, from Z'' / (V Z) and the two parts of Z' / (V Z)."""
    return curvature - model.lattice.volume * (slope**2 - im**2)


def _mass_step_error(model: Model, curvature: float, condensate: float) -> float:
    volume = model.lattice.volume
    return step_error("mass", model, volume * condensate, volume * curvature) / volume


def _mu_step_error(model: Model, curvature: float, *density: float) -> float:
    volume = model.lattice.volume
    return step_error("mu", model, volume * abs(complex(*density)), volume * curvature) / volume


def _plaquette_susceptibility(model: Model, first: complex, second: complex) -> complex:
    return model.lattice.plaquette_count * (second - first**2)


def _binder(_: Model, first: complex, second: complex, third: complex, fourth: complex) -> complex:
    central = fourth - 4 * third * first + 6 * second * first**2 - 3 * first**4
    return central / variance**2 if (variance := second - first**2).real else math.nan


def _polyakov_susceptibility(
    model: Model, square: complex, loop: complex, anti: complex, im: complex = 0
) -> complex:
    """At imaginary mu the two loops have opposite imaginary parts."""
    return model.lattice.spatial_volume * (square - loop * anti - im**2)


def _quenched(name: str, symbol: str, *, is_of_step: bool = True) -> Observable:
    columns = (f"phase_quenched_{name}",)
    return Observable(
        f"phase-quenched {symbol}", columns, is_reweighted=False, is_of_step=is_of_step
    )


_CONDENSATE = r"$a^{d-1}\langle\bar\psi\psi\rangle$"

# Outputs keep this order, so a new row goes last.
OBSERVABLES = {
    "sign": Observable(r"sign $r$", ("sign",), is_reweighted=False),
    "density": Observable(r"density $a^{d-1}n$", ("density",)),
    "condensate": Observable(f"condensate {_CONDENSATE}", ("condensate",)),
    "plaquette": Observable("plaquette $P$", ("plaquette",)),
    "polyakov": Observable(r"Polyakov loop $\langle L\rangle$", ("polyakov",)),
    "anti_polyakov": Observable(r"Polyakov loop $\langle L^*\rangle$", ("anti_polyakov",)),
    "susceptibility": Observable(
        r"susceptibility $a^{d-2}\chi$",
        ("mass_curvature", "condensate"),
        _susceptibility,
        _mass_step_error,
    ),
    "number_susceptibility": Observable(
        r"$a^{d-2}\,\partial n/\partial\mu$",
        ("mu_curvature", "density", "imaginary_density"),
        _susceptibility,
        _mu_step_error,
    ),
    "phase_quenched_density": _quenched("density", "$a^{d-1}n$", is_of_step=False),
    "imaginary_density": Observable(r"$a^{d-1}\,\mathrm{Im}\,n$", ("imaginary_density",)),
    "imaginary_polyakov": Observable(r"$\mathrm{Im}\,\langle L\rangle$", ("imaginary_polyakov",)),
    "plaquette_susceptibility": Observable(
        r"plaquette susceptibility $\chi_P$", tuple(_POWERS)[:2], _plaquette_susceptibility
    ),
    "plaquette_binder": Observable("Binder cumulant $B_4$", tuple(_POWERS), _binder),
    "polyakov_susceptibility": Observable(
        r"Polyakov susceptibility $\chi_L$",
        ("polyakov_square", "polyakov", "anti_polyakov", "imaginary_polyakov"),
        _polyakov_susceptibility,
    ),
    "phase_quenched_plaquette": _quenched("plaquette", "plaquette $P$"),
    "phase_quenched_condensate": _quenched("condensate", _CONDENSATE, is_of_step=False),
    "phase_quenched_polyakov": _quenched("polyakov", r"$\langle L\rangle$"),
}
NAMES = tuple(OBSERVABLES)
FIRST_NAMES = NAMES[: NAMES.index("susceptibility") + 1]  # those of the first release

IMAGINARY_PARTS = ("imaginary_density", "imaginary_polyakov")
"""These vanish at real mu, where no chain measures them."""


def missing_columns(name: str, model: Model, present: Collection[str]) -> list[str]:
    """Those that this observable needs, and that are not among the `present` ones."""
    return _missing(_ingredients(name, model), model.subset, present)


def why_missing(point: Request, name: str, present: Collection[str] | None = None) -> str:
    """The end of a sentence on an observable that the `present` columns lack, with the fix."""
    model, options = point.model, point.options
    missing = missing_columns(
        name, model, columns_of(model, options) if present is None else present
    )
    column = (*missing, *OBSERVABLES[name].ingredients)[0]
    if column in _POWERS and model.lattice.plaquette_count and not model.subset.keeps_action:
        return f"needs members with one plaquette, unlike those of {model.subset}: {KEEP_ACTION}"
    column = column.partition("^")[0]
    maker = next((each for each in MEASUREMENTS if column in each.columns(model)), None)
    if maker is None:
        return f"is not measured on {model.lattice} at mu = {model.mu:g}: remove it"
    if (only := maker.only_in(model)) not in (None, options.sampled):
        return f"is measured only in the {only} ensemble: start a run with --ensemble {only}"
    if not maker.is_wanted(model, options):
        return f"is not measured: start a run with {flag_for(name, options.observables)}"
    return "the release that began this run did not measure: start a new run"


def flag_for(name: str, others: Collection[str] = ()) -> str:
    """With which a run measures this observable, beside those `others`."""
    if name in SWITCHES:
        return f"--{name.replace('_', '-')}"
    return f"--observables {','.join(dict.fromkeys([*others, name]))}"


def _missing(ingredients: Sequence[str], subset: Subset, present: Collection[str]) -> list[str]:
    """Where the members differ in their plaquettes, a history has only the mean of these."""
    powers = _POWERS if subset.keeps_action and "plaquette" in present else ()
    return [column for column in ingredients if column not in present and column not in powers]


def chains_with(point: PointRecord, name: str) -> list[ChainRecord]:
    """Those that have measured this observable or column. Merged runs may differ in that."""
    needed = _ingredients(name, point.model) if name in OBSERVABLES else [name]
    return [c for c in point.chains if c.steps and not _missing(needed, c.subset, c.history)]


def having(point: PointRecord, name: str) -> PointRecord:
    return replace(point, chains=tuple(chains_with(point, name)))


def by_chain(point: PointRecord, name: str) -> ByChain:
    """A column, from the chains that have it."""
    place = physics(point.model), point.ensemble
    return {
        ChainId(place, chain.stream, step_numbers(chain.history["step"])): chain.history[name]
        for chain in point.chains
        if len(chain.history.get(name, ()))
    }


def columns(point: PointRecord, name: str) -> list[Reals]:
    return [chain.history[name] for chain in point.chains if len(chain.history.get(name, ()))]


def log_weights(history: Mapping[str, Reals]) -> Reals:
    """Those with which the steps were sampled. A step without a sign gets a typical one."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = history["log_weight"] - np.log(np.abs(history["sign"]))
    known = np.isfinite(logs)
    return np.where(known, logs, logs.mean(where=known) if known.any() else 0)


def mean_log_weight(point: PointRecord) -> Fluctuations:
    chains = (log_weights(chain.history) for chain in chains_with(point, "log_weight"))
    return Fluctuations.of_ratio(dict(zip(by_chain(point, "log_weight"), chains, strict=True)))


def gathered(points: Sequence[PointRecord], name: str) -> ByChain:
    """`by_chain`, of several points."""
    return {chain: steps for point in points for chain, steps in by_chain(point, name).items()}


def step_plaquettes(signs: Reals, column: Reals) -> Reals:
    """The plaquette of each step, in a subset that keeps the action.

    A step without a sign adds nothing to any column. It gets the value between its neighbours.
    """
    known = np.flatnonzero(np.abs(signs) > _LEAST_SIGN)
    if len(known) == len(signs):
        return column / signs
    if not len(known):
        return np.full(len(signs), np.nan)
    return np.interp(np.arange(len(signs)), known, column[known] / signs[known])


def acceptance(point: PointRecord) -> float | None:
    """Of whole steps or else of link updates, whose share the column of a strip's sweep has too."""
    if not (chains := columns(point, "accepted")):
        return None
    shares = np.concatenate(chains)
    return float(np.mean(shares > 0 if point.ensemble.has_unit_signs else shares))


def observables(point: PointRecord, *, imaginary_scan: bool = False) -> dict[str, Fluctuations]:
    """Those that were measured. Before the first step, the sign and the density without values.

    The point mu = 0 of an `imaginary_scan` also gets the imaginary parts, as it does for a target.
    """
    if not chains_with(point, "sign"):
        return dict.fromkeys(("sign", "density"), Fluctuations.of_ratio({}))
    targets = {target.observable for target in point.point.targets}
    found = {}
    for name in OBSERVABLES:
        is_wanted = _ingredients(name, point.model) or imaginary_scan or name in targets
        if is_wanted and (measured := having(point, name)).chains:
            found[name] = evaluated(name, [measured], Fluctuations.of_ratio)
    return found


def _ingredients(name: str, model: Model) -> list[str]:
    ingredients = OBSERVABLES[name].ingredients
    return [column for column in ingredients if model.mu.imag or column not in IMAGINARY_PARTS]


def evaluated(name: str, points: Sequence[PointRecord], ratio: Ratio) -> Fluctuations:
    """From points that differ in beta alone, and all of whose chains have measured it."""
    observable, model = OBSERVABLES[name], points[0].model
    if not (ingredients := _ingredients(name, model)):
        return ratio(gathered(points, "sign"), None).vanishing()
    signs = gathered(points, "sign") if observable.is_reweighted else None
    means = [_refined(ratio(_column(points, each), signs), each, points[0]) for each in ingredients]
    values = [mean.value for mean in means]
    shifted = (values + 1j * _COMPLEX_STEP * np.eye(len(values))).tolist()
    slopes = [observable.formula(model, *each).imag / _COMPLEX_STEP for each in shifted]
    value = observable.formula(model, *values).real
    result = Fluctuations.of_function(value, zip(slopes, means, strict=True))
    return result.with_systematic(observable.systematic(model, *values), (physics(model), name))


def _column(points: Sequence[PointRecord], name: str) -> ByChain:
    if name not in _POWERS:
        return gathered(points, name)
    signs, products = gathered(points, "sign"), gathered(points, "plaquette")
    plaquettes = {chain: step_plaquettes(signs[chain], products[chain]) for chain in signs}
    typical, power = np.mean([each.mean() for each in plaquettes.values()]), _POWERS[name]
    return {c: math.prod([p - typical] * power, start=signs[c]) for c, p in plaquettes.items()}


def _refined(mean: Fluctuations, column: str, point: PointRecord) -> Fluctuations:
    """The mean of a column, with what a symmetry or a cancellation leaves of it."""
    model = point.model
    if column in ("density", "phase_quenched_density") and not model.mu.real:
        return mean.vanishing()
    if column.endswith("polyakov"):
        return mean.left_of_terms(1)
    # An engine that holds each canonical weight apart keeps the digits of a tiny density.
    engine = ENGINES.get(point.point.engine)
    if column.endswith("density") and not (engine and engine.has_canonical):
        return mean.left_of_terms(model.flavours / (1 + model.mass**2))
    return mean
