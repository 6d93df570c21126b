"""Reasons to distrust a point's errors. Each is one line: what was seen, and what to do."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

from hpcsubset.analysis.estimates import FEWEST_STEPS, Estimate, Fluctuations, estimate
from hpcsubset.analysis.observables import chains_with, columns
from hpcsubset.exact.solver import ExactResult
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import PointRecord

FEWEST_SAMPLES = 100  # independent ones
_SHORTEST_CHAIN = 20  # in autocorrelation times
_FEWEST_CARRIERS = 20  # what five equal spikes count for
_LEAST_AGREEMENT = 1e-4  # for each observable, so a sound point is flagged once in a thousand
_FALSE_START = 1e-5  # the chance for one observable and one length of the start
_MOST_BINS = 2**13
_WINDOW = 6  # the Gamma method sums over about so many tau_int
_LEAST_SIGN = 3  # in standard errors
_LARGEST_PULL = 4
_LARGEST_GAP = 1e-6  # between a constant observable and its exact value
LONG_STRIP = 16  # on shorter ones the density rises smoothly
FEWEST_PASSAGES = 20
_EMPTY, _SATURATED = 0.25, 0.75  # of the largest density
_NEGLIGIBLE_DENSITY = 1e-6


class NeedsSteps(str):
    """A warning that more steps remove. A run with target errors continues while it has one."""


def slowest_tau(point: PointRecord, estimates: Mapping[str, Estimate]) -> float:
    """Of the observables and the weight itself, which moves even where they are constant."""
    candidates = [*estimates.values(), estimate(columns(point, "log_weight"))]
    taus = [each.tau_int for each in candidates if each.tau_int and not each.is_constant]
    return max(taus, default=0.5)


def is_frozen(point: PointRecord) -> bool:
    """Whether every chain repeats one measurement, and so says nothing of the spread."""
    return not any(accepted[1:].any() for accepted in columns(point, "accepted"))


def statistical_warnings(
    point: PointRecord,
    series: Mapping[str, Fluctuations],
    estimates: Mapping[str, Estimate],
    tau: float,
) -> Iterator[str]:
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
        yield from _unsettled_start(point, series, estimates)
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


def _unsettled_start(
    point: PointRecord, series: Mapping[str, Fluctuations], estimates: Mapping[str, Estimate]
) -> Iterator[str]:
    """The weight counts too, since it is often the last to settle."""
    histories = {
        name: each.deltas
        for name, each in series.items()
        if name != "sign" and estimates[name].error and not estimates[name].is_constant
    }
    weights = Fluctuations.of_ratio(columns(point, "log_weight"))
    if weights.has_error and not weights.estimate().is_constant:
        histories["the weight"] = weights.deltas
    cuts = {name: cut for name, chains in histories.items() if (cut := _transient(chains))}
    if cuts:
        last = max(columns(point, "step"), key=len)[max(cuts.values()) - 1]
        yield (
            f"the start of the run disagrees with the rest on {', '.join(cuts)}, so it is not "
            f"thermalised: analyse it with --discard {last:.0f}"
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
    noise, later = estimate([half - half.mean() for half in halves]), sum(map(len, halves))
    if not noise.error or not noise.tau_int:
        return 0
    gaps = {}
    for cut in {round(2 ** (k / 2)) for k in range(2, 2 * _MOST_BINS.bit_length())}:
        if pairs := [pair for pair in zip(scores, halves, strict=True) if 2 * cut <= len(pair[0])]:
            gap = sum(each[:cut].mean() - half.mean() for each, half in pairs)
            variance = noise.error**2 * later * sum(1 / cut + 1 / len(half) for _, half in pairs)
            gaps[cut] = abs(gap) / math.sqrt(variance)
    freedom = later / (_WINDOW * noise.tau_int)  # of the error, which is itself uncertain
    cut = max(gaps, key=gaps.__getitem__)
    if gaps[cut] < -stdtrit(freedom, _FALSE_START / 2):
        return 0
    return min(2 * cut * width, longest // 2)  # the gap peaks before the transient has died out


def _too_short(lengths: list[int], tau: float) -> Iterator[str]:
    wanted = max(2 * FEWEST_SAMPLES / len(lengths), _SHORTEST_CHAIN) * tau
    if sum(lengths) < wanted * len(lengths):
        yield NeedsSteps(
            f"too short to trust the errors: {sum(lengths)} steps at tau_int = {tau:.2g} are "
            f"{sum(lengths) / (2 * tau):.0f} independent samples; take at least "
            f"{math.ceil(wanted)} steps per chain"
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
        yield NeedsSteps(f"a few rare steps make all of the error of {', '.join(names)}: add steps")


def _disagreement(
    series: Mapping[str, Fluctuations], estimates: Mapping[str, Estimate]
) -> Iterator[str]:
    names = [
        name
        for name, fluctuations in series.items()
        if not estimates[name].is_constant and fluctuations.agreement() < _LEAST_AGREEMENT
    ]
    if names:
        yield NeedsSteps(f"the chains disagree on {', '.join(names)}: add warm-up and steps")


def _vanishing_sign(sign: Estimate) -> Iterator[str]:
    if sign.value is not None and sign.error and abs(sign.value) < _LEAST_SIGN * sign.error:
        yield NeedsSteps(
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


def count_passages(point: PointRecord) -> int | None:
    """Between the empty and the saturated lattice. Only for long strips and the strip engine.

    On a long strip the density jumps at the onset. There its error is set by how often the chain
    changes phase, and no autocorrelation time can show a phase that was never visited.
    """
    lattice = point.model.lattice
    is_long = lattice.is_strip and lattice.nt >= LONG_STRIP
    chains = chains_with(point, "density")
    if not (chains and point.ensemble == "subset" and (is_long or point.point.engine == "strip")):
        return None
    passages = 0
    for chain in chains:
        density = chain.history["density"] * chain.history["sign"]
        filling = density / math.copysign(3 * point.model.flavours, point.model.mu.real)
        saturated = filling[(filling < _EMPTY) | (filling > _SATURATED)] > _SATURATED
        passages += int(np.count_nonzero(np.diff(saturated)))
    return passages


def passage_warning(
    model: Model, passages: int | None, density_error: float, exact: ExactResult | None
) -> str | None:
    if passages is None or passages >= FEWEST_PASSAGES or model.lattice.nt < LONG_STRIP:
        return None
    few = f"few passages between the empty and the saturated lattice ({passages})"
    if exact is not None:
        missed = 3 * _rarer_phase(model, exact)  # what the density loses without that phase
        matters = missed > max(density_error / 2, _NEGLIGIBLE_DENSITY)
    else:
        matters = passages > 0
        if not matters and 0 < abs(model.mu) < _latest_onset(model):
            return (
                f"{few}: if mu is near the onset, the chain is stuck and its errors are too small"
            )
    if matters:
        return NeedsSteps(
            f"{few} near the onset, so the errors are too small: continue until there are "
            f"{FEWEST_PASSAGES} or more"
        )
    return None


def _rarer_phase(model: Model, exact: ExactResult) -> float:
    """The share in Z of the empty or the saturated lattice, whichever is smaller."""
    log_fugacity = 3 * abs(model.mu) * model.lattice.nt
    log_terms = [
        log_z + baryons * log_fugacity
        for baryons in (0, model.lattice.spatial_volume)
        if (log_z := exact.canonical[baryons].log_z) is not None
    ]
    return math.exp(min(log_terms) - exact.log_z)


def _latest_onset(model: Model) -> float:
    """Past this mu saturation wins on every field: Hadamard's bound on a row of D, for Nx = 2."""
    return math.log(6 + 4 * model.mass**2) / 2
