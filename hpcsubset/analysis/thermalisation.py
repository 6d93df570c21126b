"""Whether chains have forgotten their start. docs/internals/errors.md gives the test's rates."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc, ndtri, stdtr

from hpcsubset.analysis.estimates import estimate
from hpcsubset.physics.su3 import Reals

WINDOW = 6  # the Gamma method sums over about so many tau_int

_FALSE_START = 1e-5  # the chance for one quantity, one length of the start and one kind of gap
_HARMLESS = 0.5  # errors by which a start shifts the mean, as one step of a skewed history may
_SETTLED = 1e-3  # above this chance, what is left of a transient is noise
_MOST_BINS = 2**13
_LENGTHS = np.unique(np.rint(2 ** (np.arange(2 * _MOST_BINS.bit_length()) / 2))).astype(int)


def transient(chains: Sequence[Reals], *, may_spike: bool) -> int:
    """How many steps to leave out of each chain, or 0 if the starts are like the second halves.

    The ranks of the values are tested, which no spike can upset. Unless the quantity `may_spike`,
    so are the values themselves, which show a short start that lies far out.
    """
    longest = max(map(len, chains))
    width = math.ceil(longest / _MOST_BINS)
    whole = (chain[: len(chain) // width * width] for chain in chains if len(chain) >= 2 * width)
    if not (bins := [chain.reshape(-1, width).mean(axis=1) for chain in whole]):
        return 0
    cut = 0 if may_spike else _unlike_the_rest(bins, _HARMLESS)
    cut = cut or _unlike_the_rest(_normal_scores(bins), 0)
    return min(2 * cut * width, longest // 2)  # it sinks into the noise before it has died out


def _normal_scores(chains: Sequence[Reals]) -> list[Reals]:
    ordered = np.sort(np.concatenate(chains))
    ranks = (ordered.searchsorted(x) + ordered.searchsorted(x, "right") for x in chains)
    return [np.asarray(ndtri(each / (2 * len(ordered)))) for each in ranks]


def _unlike_the_rest(scores: Sequence[Reals], harmless: float) -> int:
    """The length of such a start. The noise is that of the second halves, which are free of it."""
    halves = [each[len(each) // 2 :] for each in scores]
    noise, later = estimate(halves), sum(map(len, halves))
    if noise.value is None or not noise.statistical or not noise.tau_int:
        return 0
    tau, variance = noise.tau_int, noise.statistical**2 * later / (2 * noise.tau_int)
    freedom = later / (WINDOW * tau)  # of the error, which is itself uncertain
    lengths = np.array([len(each) for each in scores])
    firsts, totals = lengths.cumsum() - lengths, np.append(0, np.concatenate(scores)).cumsum()

    def chance(skipped: int, least_sum: float = 0.0) -> float:
        """That the steps after these would lie so far out: all to one side, or each to its own."""
        least = 1.0
        for length in _LENGTHS:
            starts = firsts[2 * (skipped + length) <= lengths] + skipped
            if count := len(starts):
                gaps = (totals[starts + length] - totals[starts]) / length - (noise.value or 0)
                if length * np.abs(gaps).sum() < least_sum:
                    continue
                own, common = variance * min(1, 2 * tau / length), noise.statistical**2
                together = abs(gaps.mean()) / math.sqrt(own / count + common)
                apart = fdtrc(count, freedom, np.mean(gaps**2) / (own + common))
                least = min(least, 2 * stdtr(freedom, -together), apart)
        return float(least)

    if chance(0, harmless * math.sqrt(2 * tau * variance * lengths.sum())) > _FALSE_START:
        return 0
    return next(int(skipped) for skipped in _LENGTHS if chance(skipped) > _SETTLED)
