"""The error of a mean over Markov chains: the Gamma method of U. Wolff, hep-lat/0306017.

Each function takes the chains of one point, as fluctuations about the mean of them all. About each
chain's own mean, as in pyerrors, chains stuck apart would seem precise.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, fdtrc

from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.physics.su3 import Reals

FEWEST_STEPS = 5  # that pyerrors takes in one chain
MANY_CHAINS = 8  # whose scatter gives an error of its own
_CHANCE = 0.01  # below which such a scatter is no accident
_FEWEST_BLOCKS, _FEWEST_BLOCKS_EACH = 32, 4  # of all chains, and of one


def error_of_mean(chains: Sequence[Reals], most_bins: int, slow_tau: float) -> tuple[float, float]:
    """And tau_int. `slow_tau` is that of a mode which the noise of single steps may hide.

    Such a mode gives the autocorrelation a long, low tail, which the Gamma method cuts off. In bins
    as long as the mode, it stands out. Where many chains scatter more than the error allows, their
    scatter is the error.
    """
    longest = max(map(len, chains))
    if longest < FEWEST_STEPS:  # as if all steps were the same
        return math.hypot(*np.concatenate(chains)) / math.sqrt(sum(map(len, chains))), 0.5
    error, tau = _gamma_method(chains, width := math.ceil(longest / most_bins))
    bins = max(_FEWEST_BLOCKS // len(chains), FEWEST_STEPS)
    if (slow := min(int(slow_tau), longest // bins)) > width and slow_tau > 2 * tau:
        error, tau = max((error, tau), _gamma_method(chains, slow))
    if error and (freedom := len(chains) - 1) >= MANY_CHAINS - 1:
        scatter = _scatter(chains, error)
        if chdtrc(freedom, scatter) < _CHANCE:
            return error * math.sqrt(scatter / freedom), tau * scatter / freedom
    return error, tau


def agreement(all_chains: Sequence[Reals]) -> float:
    """The chance that the chains' means scatter this much, given the noise within each.

    That noise comes from a few long blocks of each chain, so that it includes slow modes.
    """
    chains = [chain for chain in all_chains if len(chain) >= FEWEST_STEPS]
    if len(chains) < 2:
        return 1.0
    unit, count = unit_of(chains), max(_FEWEST_BLOCKS_EACH, _FEWEST_BLOCKS // len(chains))
    blocks = [np.array_split(chain, min(count, len(chain))) for chain in chains]
    within = sum(_scatter(each, unit) * sum(map(len, each)) for each in blocks)
    between = _scatter(chains, unit) * sum(map(len, chains))
    if not within:
        return float(not between)
    top, bottom = len(chains) - 1, sum(len(each) - 1 for each in blocks)
    return float(fdtrc(top, bottom, (between / top) / (within / bottom)))


def unit_of(chains: Sequence[Reals]) -> float:
    """A power of two near the largest entry. In this unit no square overflows or vanishes."""
    return math.ldexp(0.5, math.frexp(max(np.abs(chain).max() for chain in chains))[1])


def _gamma_method(chains: Sequence[Reals], width: int) -> tuple[float, float]:
    """Sums over bins of `width` steps have the same total as the steps, and so the same error."""
    if min(chain.min() for chain in chains) == max(chain.max() for chain in chains):
        return 0.0, 0.5
    unit = unit_of(chains)
    bins = [np.add.reduceat(chain, np.arange(0, len(chain), width)) / unit for chain in chains]
    names = [f"chain|{number}" for number in range(len(bins))]
    observable = load_pyerrors().Obs(bins, names, means=[0.0] * len(bins))
    observable.gamma_method(S=2.0, tau_exp=0.0)
    if width == 1:
        return unit * float(observable.dvalue), float(observable.e_tauint["chain"])
    error_of_sum = float(observable.dvalue) * sum(map(len, bins))
    squares = sum(float(np.square(chain / unit).sum()) for chain in chains)
    return unit * error_of_sum / sum(map(len, chains)), error_of_sum**2 / (2 * squares)


def _scatter(chains: Sequence[Reals], error: float) -> float:
    """The chi-square of the chains' means, if the mean of them all has this error."""
    lengths = np.array([len(chain) for chain in chains])
    means = np.array([chain.mean() for chain in chains])
    gaps = (means - np.average(means, weights=lengths)) / error
    return float(np.average(gaps**2, weights=lengths))
