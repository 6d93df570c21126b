"""Reasons to distrust a point's errors. Each is one line: what was seen, and what to do."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from hpcsubset.analysis.estimates import Estimate, estimate
from hpcsubset.analysis.fluctuations import FEWEST_STEPS, Fluctuations
from hpcsubset.analysis.observables import columns
from hpcsubset.storage.runs.run_file import PointRecord

FEWEST_SAMPLES = 100  # independent ones
_SHORTEST_CHAIN = 20  # in autocorrelation times
_FEWEST_CARRIERS = 20  # what five equal spikes count for
_LEAST_AGREEMENT = 1e-4  # for each observable, so a sound point is flagged once in a thousand
_LEAST_SIGN = 3  # in standard errors
_LARGEST_PULL = 4
_LARGEST_GAP = 1e-6  # between a constant observable and its exact value


def slowest_tau(point: PointRecord, estimates: Mapping[str, Estimate]) -> float:
    """Of the observables and the weight itself, which moves even where they are constant."""
    candidates = [*estimates.values(), estimate(columns(point, "log_weight"))]
    taus = [each.tau_int for each in candidates if each.tau_int and not each.is_constant]
    return max(taus, default=0.5)


def is_frozen(point: PointRecord) -> bool:
    """Whether every chain repeats one measurement, and so says nothing of the spread."""
    return not any(accepted[1:].any() for accepted in columns(point, "accepted"))


def cautions(
    point: PointRecord,
    series: Mapping[str, Fluctuations],
    estimates: Mapping[str, Estimate],
    tau: float,
) -> Iterator[str]:
    lengths = [len(signs) for signs in columns(point, "sign")]
    if not lengths:
        yield "no step has been measured yet"
        return
    yield from _unreliable_numbers(point)
    if max(lengths) < FEWEST_STEPS:
        yield f"too short for errors, which need {FEWEST_STEPS} steps in a chain: add steps"
    elif is_frozen(point):
        yield "no proposal was accepted, so there are no errors: add steps, or lower --updates"
    else:
        yield from list(_too_short(lengths, tau)) or _heavy_tails(series, estimates)
        yield from _disagreement(series, estimates)
        yield from _vanishing_sign(estimates["sign"])
        yield from _far_from_exact(estimates)


def _unreliable_numbers(point: PointRecord) -> Iterator[str]:
    doubtful = sum(np.count_nonzero(rounding >= 1) for rounding in columns(point, "rounding"))
    if doubtful:
        yield f"{doubtful} weights lie within their rounding error of 0, so their signs are unknown"
    for name in ("sign", "density", "condensate", "mass_curvature"):
        if not all(np.isfinite(column).all() for column in columns(point, name)):
            yield f"the column {name} holds NaN or infinity, so it has no mean"


def _too_short(lengths: list[int], tau: float) -> Iterator[str]:
    wanted = max(2 * FEWEST_SAMPLES / len(lengths), _SHORTEST_CHAIN) * tau
    if sum(lengths) < wanted * len(lengths):
        yield (
            f"too short to trust the errors: {sum(lengths)} steps at tau_int = {tau:.2g} are "
            f"{sum(lengths) / (2 * tau):.0f} independent samples; take at least "
            f"{math.ceil(wanted)} steps a chain"
        )


def _heavy_tails(
    series: Mapping[str, Fluctuations], estimates: Mapping[str, Estimate]
) -> Iterator[str]:
    names = [
        name
        for name, fluctuations in series.items()
        if name != "sign" and estimates[name].error and not estimates[name].is_constant
        if fluctuations.carriers() < _FEWEST_CARRIERS
    ]
    if names:
        yield f"a few rare steps make all of the error of {', '.join(names)}: add steps"


def _disagreement(
    series: Mapping[str, Fluctuations], estimates: Mapping[str, Estimate]
) -> Iterator[str]:
    names = [
        name
        for name, fluctuations in series.items()
        if not estimates[name].is_constant and fluctuations.agreement() < _LEAST_AGREEMENT
    ]
    if names:
        yield f"the chains disagree on {', '.join(names)}: add warm-up and steps"


def _vanishing_sign(sign: Estimate) -> Iterator[str]:
    if sign.value is not None and sign.error and abs(sign.value) < _LEAST_SIGN * sign.error:
        yield (
            f"the sign {sign} is compatible with zero, so the other values mean nothing yet: add "
            "steps, or take a larger subset"
        )


def _far_from_exact(estimates: Mapping[str, Estimate]) -> Iterator[str]:
    for name, each in estimates.items():
        if each.pull is not None and abs(each.pull) > _LARGEST_PULL:
            yield f"the {name} lies {abs(each.pull):.3g} errors from the exact value"
        if each.is_constant and each.value is not None and each.exact is not None:
            gap = abs(each.value - each.exact) / max(1.0, abs(each.exact))
            if gap > _LARGEST_GAP:
                yield f"the {name} never moved from {each}, but is exactly {each.exact:.7g}"
