"""Reasons to distrust a point's errors. Each is one line: what was seen, and what to do."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcsubset.analysis.estimates import ChainId, Estimate, Fluctuations
from hpcsubset.analysis.gamma import FEWEST_STEPS, MANY_CHAINS, agreement
from hpcsubset.analysis.observables import OBSERVABLES, by_chain, columns, mean_log_weight
from hpcsubset.analysis.tails import tail_index, why_no_variance
from hpcsubset.analysis.thermalisation import transient
from hpcsubset.storage.runs.run_file import PointRecord

FEWEST_SAMPLES = 100  # independent ones
# Independent samples, and autocorrelation times in each chain: for an observable's own error, and
# of the slowest quantity, for the part of the other errors that follows it.
_FOR_OWN_ERROR, _FOR_OTHER_ERRORS = (FEWEST_SAMPLES, 20), (25, 5)
_FEWEST_CARRIERS = 20  # what five equal spikes count for
_UNSEEN_SPIKES = 10  # the factor by which an error that rests on fewer may be too small
_LEAST_AGREEMENT = 1e-4  # for each observable, so a sound point is flagged once in a thousand
RESOLVED = 3  # in standard errors
_LARGEST_PULL = 4
_ROUNDING_MARGIN = 1e5  # on the rounding of a constant, before it differs from its exact value
_WEIGHT = "the weight"  # moves even where all observables are constant, and often settles last


class Doubt(NamedTuple):
    """A warning that more steps remove. It holds back any target that is about as small."""

    text: str
    sizes: Mapping[str, float] | None = None  # how far off each observable may be; None for any
    growth: float = 1.0  # the least factor on the steps that removes it

    def __str__(self) -> str:
        return self.text

    def size(self, name: str) -> float:
        return math.inf if self.sizes is None else self.sizes.get(name, 0.0)


def estimates_of(
    point: PointRecord,
    series: Mapping[str, Fluctuations],
    again: Callable[[str], Fluctuations] | None = None,
) -> dict[str, Estimate]:
    """Each error includes the part that follows the point's slowest quantity.

    If a function makes the `series` of a name `again`, the estimates need not keep them.
    """
    if is_frozen(point):
        return {name: Estimate(each.estimate().value) for name, each in series.items()}
    tau = slowest_tau(point, {name: each.estimate() for name, each in series.items()})
    slow = {chain.point: tau for chain in by_chain(point, "sign")}
    remade = partial(_beside, slow, again or series.__getitem__)
    return {
        name: replace(each, slow_taus=slow).estimate(partial(remade, name))
        for name, each in series.items()
    }


def _beside(
    slow: dict[object, float], make: Callable[[str], Fluctuations], name: str
) -> Fluctuations:
    return replace(make(name), slow_taus=slow)


def slowest_tau(point: PointRecord, estimates: Mapping[str, Estimate]) -> float:
    """Of the observables and the weight."""
    candidates = [*estimates.values(), mean_log_weight(point).estimate()]
    taus = [each.tau_int for each in candidates if each.tau_int and each.statistical]
    return max(taus, default=0.5)


def is_frozen(point: PointRecord) -> bool:
    """Whether every chain repeats one measurement, and so says nothing of the spread."""
    return not any(accepted[1:].any() for accepted in columns(point, "accepted"))


def is_resolved(sign: Estimate, errors: float = RESOLVED) -> bool:
    """Whether the sign is so many errors from zero, as a ratio needs of its denominator."""
    if not sign.value or sign.error is None:
        return False
    return abs(sign.value) >= errors * sign.error


def statistical_warnings(
    point: PointRecord,
    series: Mapping[str, Fluctuations],
    estimates: Mapping[str, Estimate],
    tau: float,
) -> Iterator[str | Doubt]:
    """`tau` is the `slowest_tau`."""
    lengths = [len(signs) for signs in columns(point, "sign")]
    if not lengths:
        yield Doubt("no step has been measured yet, or all are discarded")
        return
    yield from _unreliable_numbers(point)
    if max(lengths) < FEWEST_STEPS:
        yield Doubt(f"too short for errors, which need {FEWEST_STEPS} steps in a chain: add steps")
    elif is_frozen(point):
        yield Doubt(
            "no proposal was accepted, so there are no errors: add steps, or lower --updates"
        )
    else:
        moving = _moving(point, series, estimates)
        yield from _unsettled_start(point, moving)
        moving.pop(_WEIGHT, None)
        yield from (shortness := list(_too_short(point, moving, tau)))
        yield from _without_variance(point, moving)
        yield from _heavy_tails(moving, shortness)
        yield from _disagreement(point, moving, tau)
        yield from vanishing_sign(estimates["sign"])
        yield from far_from_exact(estimates)


def sampling_doubts(point: PointRecord) -> list[str]:
    """Whether the chains have forgotten their start, and agree, as the plaquette shows it."""
    plaquette = Fluctuations.of_ratio(by_chain(point, "plaquette"))
    if not (found := plaquette.estimate()).statistical:
        return []
    moving = {"plaquette": (plaquette, found)}
    start, apart = _unsettled_start(point, moving), _disagreement(point, moving, found.tau_int or 0)
    return list(map(str, (*start, *apart)))


_Moving = dict[str, tuple[Fluctuations, Estimate]]


def _moving(
    point: PointRecord, series: Mapping[str, Fluctuations], estimates: Mapping[str, Estimate]
) -> _Moving:
    """The observables and the weight, as far as they change by more than rounding."""
    weight = mean_log_weight(point)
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


def _unsettled_start(point: PointRecord, moving: _Moving) -> Iterator[Doubt]:
    """A start shifts each observable as far as that follows a quantity which has not settled."""
    is_positive = all((signs > 1 / 2).all() for signs in columns(point, "sign"))
    smooth = {
        _WEIGHT,
        "phase_quenched_plaquette",
        *(["plaquette"] * is_positive),
    }  # sums over sites
    cuts = {
        name: cut
        for name, (each, _) in moving.items()
        if name != "sign" and (cut := transient(each.chains, may_spike=name not in smooth))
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
    yield Doubt(
        f"the start of the run disagrees with the rest on {', '.join(cuts)}, so it is not "
        f"thermalised: analyse it with --discard {last:.0f}",
        sizes,
    )


def _growth(lengths: list[int], tau: float, demand: tuple[int, int]) -> float:
    """The factor on the steps for so many samples in all, and autocorrelation times per chain."""
    samples, times = demand
    return max(2 * samples, times * len(lengths)) * tau / sum(lengths)


def _too_short(point: PointRecord, moving: _Moving, slowest: float) -> Iterator[Doubt]:
    """A slow plaquette needs far more steps for its own error than for that of the density."""
    chains = [chain.steps for chain in by_chain(point, "sign")]
    lengths = list(map(len, chains))

    def text(errors: str, tau: float) -> str:
        """The histories may lack their first steps, or hold only those with saved links."""
        missing = (_growth(lengths, tau, _FOR_OWN_ERROR) - 1) * sum(lengths) / len(lengths)
        longest = max(chains, key=lambda steps: steps[-1])
        more = math.ceil(missing * max((longest[-1] - longest[0]) / max(len(longest) - 1, 1), 1))
        return (
            f"too short to trust {errors}: {sum(lengths)} steps at tau_int = {tau:.2g} are "
            f"{sum(lengths) / (2 * tau):.0f} independent samples; add {more} or more to each "
            f"chain, as with --resume --steps {longest[-1] + more}"
        )

    taus = {name: found.tau_int or 0.5 for name, (_, found) in moving.items()}
    short = {name: tau for name, tau in taus.items() if _growth(lengths, tau, _FOR_OWN_ERROR) > 1}
    for_all = max(
        _growth(lengths, slowest, _FOR_OTHER_ERRORS), _growth(lengths, 0.5, _FOR_OWN_ERROR)
    )
    if for_all > 1:
        yield Doubt(text("the errors", slowest), growth=for_all)
    elif short:
        yield Doubt(
            text(f"the error of {', '.join(short)}", max(short.values())),
            dict.fromkeys(short, math.inf),
            _growth(lengths, min(short.values()), _FOR_OWN_ERROR),
        )


def _heavy_tails(moving: _Moving, shortness: list[Doubt]) -> Iterator[Doubt]:
    sizes = {
        name: _UNSEEN_SPIKES * found.statistical
        for name, (each, found) in moving.items()
        if name != "sign" and not any(warning.size(name) for warning in shortness)
        if each.carriers() < _FEWEST_CARRIERS
    }
    if sizes:
        text = f"a few rare steps make all of the error of {', '.join(sizes)}: add steps"
        yield Doubt(text, sizes)


def _without_variance(point: PointRecord, moving: _Moving) -> Iterator[str]:
    names = [name for name in ("susceptibility", "number_susceptibility") if name in moving]
    if names and tail_index(point, 2) <= 2:
        yield f"the errors of {', '.join(names)} may be too small: {why_no_variance(point.model)}"


def _disagreement(point: PointRecord, moving: _Moving, tau: float) -> Iterator[Doubt]:
    """Any one of the chains may be the right one."""
    lengths = list(map(len, columns(point, "sign")))
    if len(lengths) >= MANY_CHAINS and _growth(lengths, tau, _FOR_OWN_ERROR) > 1:
        return  # many short chains cannot be compared, and their scatter is in the errors
    apart = {
        n: each for n, (each, _) in moving.items() if agreement(each.chains) < _LEAST_AGREEMENT
    }
    if not apart:
        return
    worst = min(apart.values(), key=lambda each: agreement(each.chains)).deltas

    def distance(chain: ChainId) -> float:
        return abs(float(worst[chain].mean())) * math.sqrt(len(worst[chain]))

    stream = max(worst, key=distance).stream
    name = next(chain.origin.name for chain in point.chains if chain.stream == stream)
    yield Doubt(
        f"the chains disagree on {', '.join(apart)}, and {name} stands furthest apart: add steps, "
        "and --discard those before the chains have met; --by-chain shows each",
        {n: max(abs(float(chain.mean())) for chain in each.chains) for n, each in apart.items()},
    )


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
