"""Reasons to distrust a point's errors. Each is one line: what was seen, and what to do."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtrit

from hpcsubset.analysis.estimates import (
    FEWEST_STEPS,
    MANY_CHAINS,
    Estimate,
    Fluctuations,
    estimate,
)
from hpcsubset.analysis.observables import OBSERVABLES, by_chain, columns
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import PointRecord

FEWEST_SAMPLES = 100  # independent ones
WINDOW = 6  # the Gamma method sums over about so many tau_int
# Independent samples, and autocorrelation times in each chain: for an observable's own error, and
# of the slowest quantity, for the part of the other errors that follows it.
_FOR_OWN_ERROR, _FOR_OTHER_ERRORS = (FEWEST_SAMPLES, 20), (25, 5)
_FEWEST_CARRIERS = 20  # what five equal spikes count for
_UNSEEN_SPIKES = 10  # the factor by which an error that rests on fewer may be too small
_LEAST_AGREEMENT = 1e-4  # for each observable, so a sound point is flagged once in a thousand
_FALSE_START = 1e-5  # the chance for one observable and one length of the start
_MOST_BINS = 2**13
_LEAST_SIGN = 3  # in standard errors
_LARGEST_PULL = 4
_ROUNDING_MARGIN = 1e5  # on the rounding of a constant, before it differs from its exact value
_WEIGHT = "the weight"  # moves even where all observables are constant, and often settles last


class NeedsSteps(str):
    """A warning that more steps remove. It holds a target back if it matters at the target's size.

    Attributes:
        sizes: How far off each observable may be. None if any may be off by any amount.
        growth: The least factor on the steps that removes it.
    """

    sizes: Mapping[str, float] | None
    growth: float

    def __new__(
        cls, text: str, sizes: Mapping[str, float] | None = None, growth: float = 1.0
    ) -> Self:
        warning = super().__new__(cls, text)
        warning.sizes, warning.growth = sizes, growth
        return warning

    def size(self, name: str) -> float:
        return math.inf if self.sizes is None else self.sizes.get(name, 0.0)


def estimates_of(point: PointRecord, series: Mapping[str, Fluctuations]) -> dict[str, Estimate]:
    """Each error includes the part that follows the point's slowest quantity."""
    if is_frozen(point):
        return {name: Estimate(each.estimate().value) for name, each in series.items()}
    alone = {name: each.estimate() for name, each in series.items()}
    if not (moving := _moving(point, series, alone)):
        return alone
    slow, slow_estimate = max(moving.values(), key=lambda pair: pair[1].tau_int or 0)
    return {name: each.estimate_beside(slow, slow_estimate) for name, each in series.items()}


def slowest_tau(point: PointRecord, estimates: Mapping[str, Estimate]) -> float:
    """Of the observables and the weight."""
    candidates = [*estimates.values(), estimate(columns(point, "log_weight"))]
    taus = [each.tau_int for each in candidates if each.tau_int and each.statistical]
    return max(taus, default=0.5)


def is_frozen(point: PointRecord) -> bool:
    """Whether every chain repeats one measurement, and so says nothing of the spread."""
    return not any(accepted[1:].any() for accepted in columns(point, "accepted"))


def is_resolved(sign: Estimate, errors: float = _LEAST_SIGN) -> bool:
    """Whether the sign is so many errors from zero, as a ratio needs of its denominator."""
    if not sign.value or sign.error is None:
        return False
    return abs(sign.value) >= errors * sign.error


def statistical_warnings(
    point: PointRecord,
    series: Mapping[str, Fluctuations],
    estimates: Mapping[str, Estimate],
    tau: float,
) -> Iterator[str]:
    """`tau` is the `slowest_tau`."""
    lengths = [len(signs) for signs in columns(point, "sign")]
    if not lengths:
        yield NeedsSteps("no step has been measured yet, or all are discarded")
        return
    yield from _unreliable_numbers(point)
    if max(lengths) < FEWEST_STEPS:
        yield NeedsSteps(
            f"too short for errors, which need {FEWEST_STEPS} steps in a chain: add steps"
        )
    elif is_frozen(point):
        yield NeedsSteps(
            "no proposal was accepted, so there are no errors: add steps, or lower --updates"
        )
    else:
        moving = _moving(point, series, estimates)
        yield from _unsettled_start(point, moving)
        moving.pop(_WEIGHT, None)
        yield from (shortness := list(_too_short(lengths, moving, tau)))
        yield from _heavy_tails(moving, shortness)
        yield from _disagreement(moving, lengths, tau)
        yield from vanishing_sign(estimates["sign"])
        yield from far_from_exact(estimates)


def sampling_doubts(point: PointRecord) -> list[str]:
    """Whether the chains have forgotten their start, and agree, as the plaquette shows it."""
    plaquette = Fluctuations.of_ratio(by_chain(point, "plaquette"))
    if not (found := plaquette.estimate()).statistical:
        return []
    moving = {"plaquette": (plaquette, found)}
    lengths = list(map(len, plaquette.chains))
    return [*_unsettled_start(point, moving), *_disagreement(moving, lengths, found.tau_int or 0.5)]


_Moving = dict[str, tuple[Fluctuations, Estimate]]


def _moving(
    point: PointRecord, series: Mapping[str, Fluctuations], estimates: Mapping[str, Estimate]
) -> _Moving:
    """The observables and the weight, as far as they change by more than rounding."""
    weight = Fluctuations.of_ratio(by_chain(point, "log_weight"))
    pairs = {name: (each, estimates[name]) for name, each in series.items()}
    pairs[_WEIGHT] = weight, weight.estimate()
    return {name: pair for name, pair in pairs.items() if pair[1].statistical}


def _unreliable_numbers(point: PointRecord) -> Iterator[str]:
    doubtful = sum(np.count_nonzero(rounding >= 1) for rounding in columns(point, "rounding"))
    if doubtful:
        yield f"{doubtful} weights lie within their rounding error of 0, so their signs are unknown"
    for name in dict.fromkeys(name for each in OBSERVABLES.values() for name in each.ingredients):
        if not all(np.isfinite(column).all() for column in columns(point, name)):
            yield f"the column {name} holds NaN or infinity, so it has no mean"


def _unsettled_start(point: PointRecord, moving: _Moving) -> Iterator[str]:
    """A start shifts each observable as far as that follows a quantity which has not settled."""
    cuts = {
        name: cut
        for name, (each, _) in moving.items()
        if name != "sign" and (cut := _transient(each.chains))
    }
    if not cuts:
        return
    sizes = dict.fromkeys(moving, 0.0)
    for unsettled, cut in ((moving[name][0], cut) for name, cut in cuts.items()):
        shift = np.concatenate([chain[cut:] for chain in unsettled.chains]).mean()
        for name, (each, _) in moving.items():
            if each.is_paired(unsettled):
                sizes[name] = max(sizes[name], abs(each.regression(unsettled)[0] * shift))
    last = max(columns(point, "step"), key=len)[max(cuts.values()) - 1]
    yield NeedsSteps(
        f"the start of the run disagrees with the rest on {', '.join(cuts)}, so it is not "
        f"thermalised: analyse it with --discard {last:.0f}",
        sizes,
    )


def _transient(chains: Sequence[Reals]) -> int:
    """How many steps to leave out of each chain, or 0 if its start is like its second half.

    Starts of many lengths are tried. The noise is taken from the second halves, which a transient
    has not inflated. Ranks replace the values, or any early spike would raise an alarm.
    """
    longest = max(map(len, chains))
    width = math.ceil(longest / _MOST_BINS)
    bins = [
        chain[: len(chain) // width * width].reshape(-1, width).mean(axis=1)
        for chain in chains
        if 4 * len(chain) >= longest
    ]
    ordered = np.sort(np.concatenate(bins))
    ranks = (ordered.searchsorted(each) + ordered.searchsorted(each, "right") for each in bins)
    scores = [np.asarray(ndtri(each / (2 * len(ordered)))) for each in ranks]
    halves = [each[len(each) // 2 :] for each in scores]
    noise, later = estimate(halves), sum(map(len, halves))
    if not noise.error or not noise.tau_int:
        return 0
    gaps = {}
    for cut in {round(2 ** (k / 2)) for k in range(2, 2 * _MOST_BINS.bit_length())}:
        if pairs := [pair for pair in zip(scores, halves, strict=True) if 2 * cut <= len(pair[0])]:
            gap = sum(each[:cut].mean() - half.mean() for each, half in pairs)
            variance = noise.error**2 * later * sum(1 / cut + 1 / len(half) for _, half in pairs)
            gaps[cut] = abs(gap) / math.sqrt(variance)
    freedom = later / (WINDOW * noise.tau_int)  # of the error, which is itself uncertain
    if not gaps:
        return 0
    cut = max(gaps, key=gaps.__getitem__)
    if gaps[cut] < -stdtrit(freedom, _FALSE_START / 2):
        return 0
    return min(2 * cut * width, longest // 2)  # the gap peaks before the transient has died out


def _growth(lengths: list[int], tau: float, demand: tuple[int, int]) -> float:
    """The factor on the steps for so many samples in all, and autocorrelation times per chain."""
    samples, times = demand
    return max(2 * samples, times * len(lengths)) * tau / sum(lengths)


def _too_short(lengths: list[int], moving: _Moving, slowest: float) -> Iterator[NeedsSteps]:
    """A slow plaquette needs far more steps for its own error than for that of the density."""

    def text(errors: str, tau: float) -> str:
        wanted = _growth(lengths, tau, _FOR_OWN_ERROR) * sum(lengths) / len(lengths)
        return (
            f"too short to trust {errors}: {sum(lengths)} steps at tau_int = {tau:.2g} are "
            f"{sum(lengths) / (2 * tau):.0f} independent samples; take at least "
            f"{math.ceil(wanted)} steps per chain"
        )

    taus = {name: found.tau_int or 0.5 for name, (_, found) in moving.items()}
    short = {name: tau for name, tau in taus.items() if _growth(lengths, tau, _FOR_OWN_ERROR) > 1}
    for_all = max(
        _growth(lengths, slowest, _FOR_OTHER_ERRORS), _growth(lengths, 0.5, _FOR_OWN_ERROR)
    )
    if for_all > 1:
        yield NeedsSteps(text("the errors", slowest), growth=for_all)
    elif short:
        yield NeedsSteps(
            text(f"the error of {', '.join(short)}", max(short.values())),
            dict.fromkeys(short, math.inf),
            _growth(lengths, min(short.values()), _FOR_OWN_ERROR),
        )


def _heavy_tails(moving: _Moving, shortness: list[NeedsSteps]) -> Iterator[str]:
    sizes = {
        name: _UNSEEN_SPIKES * found.statistical
        for name, (each, found) in moving.items()
        if name != "sign" and not any(warning.size(name) for warning in shortness)
        if each.carriers() < _FEWEST_CARRIERS
    }
    if sizes:
        text = f"a few rare steps make all of the error of {', '.join(sizes)}: add steps"
        yield NeedsSteps(text, sizes)


def _disagreement(moving: _Moving, lengths: list[int], tau: float) -> Iterator[str]:
    """Any one of the chains may be the right one."""
    if len(lengths) >= MANY_CHAINS and _growth(lengths, tau, _FOR_OWN_ERROR) > 1:
        return  # many short chains cannot be compared, and their scatter is in the errors
    sizes = {
        name: max(abs(float(chain.mean())) for chain in each.chains)
        for name, (each, _) in moving.items()
        if each.agreement() < _LEAST_AGREEMENT
    }
    if sizes:
        yield NeedsSteps(f"the chains disagree on {', '.join(sizes)}: add warm-up and steps", sizes)


def vanishing_sign(sign: Estimate) -> Iterator[str]:
    """Targets ask more of the sign, and judge it themselves."""
    if sign.error and not is_resolved(sign):
        yield (
            f"the sign {sign} is compatible with zero, so the other values mean nothing yet: add "
            "steps, or take a larger subset"
        )


def far_from_exact(estimates: Mapping[str, Estimate]) -> Iterator[str]:
    for name, each in estimates.items():
        if each.pull is not None and abs(each.pull) > _LARGEST_PULL:
            yield f"the {name} lies {abs(each.pull):.3g} errors from the exact value"
        gap = 0.0 if each.value is None or each.exact is None else each.value - each.exact
        if each.is_constant and not each.is_rounding(gap / _ROUNDING_MARGIN):
            yield f"the {name} never moved from {each}, but is exactly {each.exact:.7g}"
