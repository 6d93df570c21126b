"""Whether chains have forgotten their start. docs/internals/errors.md gives the test's rates."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc, ndtri, stdtr

from hpcsubset.analysis.estimates import estimate
from hpcsubset.physics.su3 import Reals

WINDOW = 6  # the Gamma method sums over about so many tau_int

_FALSE_START = 1e-5  # the chance for one quantity, one length of the start and one kind of gap
_SETTLED = 1e-3  # above this chance, what is left of a transient is noise
_MOST_BINS = 2**13
_LENGTHS = np.unique(np.rint(2 ** (np.arange(2 * _MOST_BINS.bit_length()) / 2))).astype(int)


def transient(chains: Sequence[Reals], *, may_spike: bool) -> int:
    """How many steps to leave out of each chain, or 0 if the starts are like the second halves.

    The noise is taken from those halves, which a transient has not inflated. If the quantity
    `may_spike`, ranks replace its values, or any early spike would raise an alarm.
    """
    longest = max(map(len, chains))
    width = math.ceil(longest / _MOST_BINS)
    whole = (chain[: len(chain) // width * width] for chain in chains if len(chain) >= 2 * width)
    scores = [chain.reshape(-1, width).mean(axis=1) for chain in whole]
    if may_spike and scores:
        ordered = np.sort(np.concatenate(scores))
        ranks = (ordered.searchsorted(x) + ordered.searchsorted(x, "right") for x in scores)
        scores = [np.asarray(ndtri(each / (2 * len(ordered)))) for each in ranks]
    halves = [each[len(each) // 2 :] for each in scores]
    noise, later = estimate(halves), sum(map(len, halves))
    if noise.value is None or not noise.statistical or not noise.tau_int:
        return 0
    tau, variance = noise.tau_int, noise.statistical**2 * later / (2 * noise.tau_int)
    freedom = later / (WINDOW * tau)  # of the error, which is itself uncertain
    lengths = np.array([len(each) for each in scores])
    firsts, totals = lengths.cumsum() - lengths, np.append(0, np.concatenate(scores)).cumsum()

    def chance(skipped: int) -> float:
        """That the steps after these would lie so far out: all to one side, or each to its own."""
        least = 1.0
        for length in _LENGTHS:
            starts = firsts[2 * (skipped + length) <= lengths] + skipped
            if count := len(starts):
                gaps = (totals[starts + length] - totals[starts]) / length - (noise.value or 0)
                own, common = variance * min(1, 2 * tau / length), noise.statistical**2
                together = abs(gaps.mean()) / math.sqrt(own / count + common)
                apart = fdtrc(count, freedom, np.mean(gaps**2) / (own + common))
                least = min(least, 2 * stdtr(freedom, -together), apart)
        return float(least)

    if chance(0) > _FALSE_START:
        return 0
    cut = next(int(skipped) for skipped in _LENGTHS if chance(skipped) > _SETTLED)
    return min(2 * cut * width, longest // 2)  # it sinks into the noise before it has died out
