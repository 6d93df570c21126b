"""Values with errors: functions of Monte Carlo means to first order, and the Gamma method.

See U. Wolff, hep-lat/0306017.

Whether a number is mere rounding is decided here alone, and always against its own scale: the size
of the measurements, or of the terms that cancel in them. A density of 1e-40 can be a result.
"""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc

from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.physics.su3 import Reals

FEWEST_STEPS = 5  # that pyerrors takes in one chain
MANY_CHAINS = 8  # whose scatter gives an error of its own
_MOST_BINS, _BINS_OF_EACH = 2**17, 2**10  # of a chain; several points share the first number
_RESOLUTION = 1e-11  # of a measurement, relative to its size
_CHANCE = 0.01  # below which such a scatter is no accident
_MUCH_SLOWER = 4  # a ratio of two tau_int
_FEWEST_BLOCKS, _FEWEST_BLOCKS_EACH = 32, 4  # of all chains, and of one
_JSON_KEYS = ("value", "error", "tau_int", "exact", "pull")


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo result. It prints like 1.6071(43). A field is None where it is unknown.

    Attributes:
        value: The mean, reweighted with the sign.
        error: Its standard error, with autocorrelations and the systematic error.
        tau_int: The integrated autocorrelation time in steps, which is 0.5 for independent ones.
        exact: The exact value, where the solver gives one.
        pull: (value - exact) / error.
        systematic: The part of `error` that is not statistical. The two add in quadrature.
        rounding: Changes of the value up to this size are rounding.
    """

    value: float | None = None
    error: float | None = None
    tau_int: float | None = None
    exact: float | None = None
    pull: float | None = None
    systematic: float = 0.0
    rounding: float = 0.0

    def is_rounding(self, amount: float) -> bool:
        """Whether a change of the value by so much means nothing."""
        return abs(amount) <= self._resolution

    @property
    def _resolution(self) -> float:
        return max(self.rounding, _RESOLUTION * abs(self.value or 0))

    @property
    def is_constant(self) -> bool:
        """Whether its whole error is rounding, as that of the density on a saturated lattice."""
        return self.value is not None and self.error is not None and self.is_rounding(self.error)

    @property
    def is_zero(self) -> bool:
        """Whether the value too is rounding."""
        return self.is_constant and self.is_rounding(self.value or 0)

    @property
    def varies(self) -> bool:
        return self.value is not None and not self.is_constant

    @property
    def statistical(self) -> float:
        """The part of the error that more steps reduce: 0 if it is unknown, or mere rounding."""
        if not self.error or self.error <= self.systematic:
            return 0.0
        part = self.error * math.sqrt(1 - (self.systematic / self.error) ** 2)
        return 0.0 if self.is_rounding(part) else part

    def with_systematic(self, size: float) -> "Estimate":
        """The same, with a further independent error. One that is unknown stays unknown."""
        if self.error is None:
            return self
        error, systematic = math.hypot(self.error, size), math.hypot(self.systematic, size)
        return replace(self, error=error, systematic=systematic).against(self.exact)

    def against(self, exact: float | None) -> "Estimate":
        """The same, with the exact value and the pull."""
        if exact is None or self.value is None or self.error is None or self.is_constant:
            return replace(self, exact=exact, pull=None)
        return replace(self, exact=exact, pull=(self.value - exact) / self.error)

    def summary(self) -> dict[str, float | None]:
        """Its entry in JSON and CSV."""
        return {key: getattr(self, key) for key in _JSON_KEYS}

    def __str__(self) -> str:
        """Such as 1.6071(43), with two digits of the error."""
        if self.value is None:
            return "-"
        if self.error is None:
            return f"{self.value:.6g}"
        if self.is_zero:
            return "0"
        size = math.floor(math.log10(max(abs(self.value), self.error)))
        if self.is_constant:
            sound_digits = size - math.floor(math.log10(self._resolution or abs(self.value)))
            return f"{self.value:.{min(max(sound_digits, 1), 10)}g}"
        power = size if not -4 <= size <= 5 else 0
        value, error = self.value / 10**power, self.error / 10**power
        decimals = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
        digits = f"{error:.1f}" if decimals == 1 else f"{error * 10**decimals:.0f}"
        return f"{value:.{decimals}f}({digits})" + (f"e{power}" if power else "")


class ChainId(NamedTuple):
    """Names a chain among those of all files. Different chains are independent."""

    point: Hashable  # the chains of one point share an autocorrelation function
    stream: Hashable


ByChain = Mapping[ChainId, Reals]
"""An array for each chain, with an entry per step."""


def of_one_point(chains: Iterable[ArrayLike]) -> ByChain:
    """For histories that no file holds, and that are combined with no others."""
    return {ChainId(None, n): np.asarray(each, np.float64) for n, each in enumerate(chains)}


def steps_by_point(chains: ByChain) -> Counter[Hashable]:
    steps = Counter[Hashable]()
    for chain, entries in chains.items():
        steps[chain.point] += len(entries)
    return steps


@dataclass(frozen=True)
class Fluctuations:
    """A value, and how each step moves it.

    To first order, the deviation of the value is the mean of a point's `deltas`, summed over the
    points. So a function of any means, from any points, has its error by one rule.
    """

    value: float  # NaN where there is none
    deltas: ByChain
    systematic: float = 0.0  # as in `Estimate`
    rounding: float = 0.0
    slow_taus: Mapping[Hashable, float] = field(default_factory=dict)
    """For some points, the tau_int of a slow mode that the noise of single steps may hide."""

    @classmethod
    def of_ratio(cls, columns: ByChain, signs: ByChain | None = None) -> "Fluctuations":
        """<column> / <sign> at one point. Chains without steps are left out."""
        pairs = {
            chain: (column, np.ones_like(column) if signs is None else signs[chain])
            for chain, column in columns.items()
            if len(column)
        }
        top, bottom = (sum(float(pair[k].sum()) for pair in pairs.values()) for k in (0, 1))
        if not bottom or not math.isfinite(top / bottom):
            return cls(math.nan, {})
        value, mean_sign = top / bottom, bottom / sum(map(len, columns.values()))
        deltas = {chain: (x - value * sign) / mean_sign for chain, (x, sign) in pairs.items()}
        size = sum(float(np.abs(column).sum()) for column in columns.values()) / abs(bottom)
        return cls(value, deltas).of_size(size)

    @classmethod
    def of_function(
        cls, value: float, slopes: Iterable[tuple[float, "Fluctuations"]]
    ) -> "Fluctuations":
        """A function of any means, from its derivative by each of them."""
        terms = list(slopes)
        if not math.isfinite(value) or any(math.isnan(each.value) for _, each in terms):
            return cls(math.nan, {})
        chains = {chain: steps for _, each in terms for chain, steps in each.deltas.items()}
        deltas, all_steps = {c: np.zeros(len(s)) for c, s in chains.items()}, steps_by_point(chains)
        for slope, each in terms:
            own_steps = steps_by_point(each.deltas)  # merged runs may differ in their observables
            for chain, steps in each.deltas.items():
                deltas[chain] += slope * (all_steps[chain.point] / own_steps[chain.point]) * steps
        return cls(
            value,
            deltas,
            sum(abs(slope) * each.systematic for slope, each in terms),
            sum(abs(slope) * each.rounding for slope, each in terms),
            {point: tau for _, each in terms for point, tau in each.slow_taus.items()},
        )

    @property
    def chains(self) -> list[Reals]:
        return list(self.deltas.values())

    def of_size(self, size: float) -> "Fluctuations":
        """The same, as a mean of measurements whose absolute values have this mean."""
        return replace(self, rounding=_RESOLUTION * size)

    def with_systematic(self, size: float) -> "Fluctuations":
        """The same, with a further independent error."""
        return replace(self, systematic=math.hypot(self.systematic, size))

    def left_of_terms(self, size: float) -> "Fluctuations":
        """The same, where each measurement is what remains when terms of this size cancel."""
        return replace(self, rounding=max(self.rounding, sys.float_info.epsilon * size))

    def vanishing(self) -> "Fluctuations":
        """For what a symmetry makes zero on every field, so that the history is all rounding."""
        if math.isnan(self.value):
            return self
        return Fluctuations(0.0, {chain: np.zeros_like(x) for chain, x in self.deltas.items()})

    @property
    def has_error(self) -> bool:
        return any(len(chain) >= FEWEST_STEPS for chain in self.chains)

    def estimate(self) -> Estimate:
        """Over several points, tau_int is the mean of theirs, by their shares of the variance."""
        if math.isnan(self.value):
            return Estimate()
        if not self.has_error:
            return Estimate(self.value)
        errors, taus = np.transpose(list(self.errors_by_point().values()))
        error = math.hypot(*errors)
        tau = float(np.average(taus, weights=(errors / error) ** 2)) if error else 0.5
        found = Estimate(self.value, error, tau, rounding=self.rounding)
        return found.with_systematic(self.systematic)

    def errors_by_point(self) -> dict[Hashable, tuple[float, float]]:
        """The statistical error that each point causes, and its tau_int."""
        parts: dict[Hashable, list[Reals]] = defaultdict(list)
        for chain, steps in self.deltas.items():
            parts[chain.point].append(steps)
        most_bins, found = max(_MOST_BINS // len(parts), _BINS_OF_EACH), {}
        for point, chains in parts.items():
            longest = max(map(len, chains))
            # In bins as long as a slow mode, that stands out from the noise. Else the Gamma method
            # would cut off its long, low tail.
            slow = min(int(self.slow_taus.get(point, 1)), longest // _FEWEST_BLOCKS)
            found[point] = _error_of_point(chains, max(slow, math.ceil(longest / most_bins)))
        return found

    def estimate_beside(self, slow: "Fluctuations", slow_estimate: Estimate) -> Estimate:
        """With the part that follows a much slower quantity of the same steps.

        That part gives the autocorrelation a long, low tail, which the Gamma method cuts off.
        """
        found = replace(self, systematic=0.0).estimate()
        is_faster = _MUCH_SLOWER * (found.tau_int or 0) <= (slow_estimate.tau_int or 0)
        if found.statistical and slow_estimate.statistical and is_faster and self.is_paired(slow):
            slope, rest = self.regression(slow)
            error = math.hypot(slope * slow_estimate.statistical, rest.estimate().statistical)
            factor = max(error / found.statistical, 1)
            tau = factor**2 * (found.tau_int or 0.5)
            found = replace(found, error=factor * found.statistical, tau_int=tau)
        return found.with_systematic(self.systematic)

    def is_paired(self, other: "Fluctuations") -> bool:
        """Whether both come from the same steps. Merged runs may differ in their observables."""
        return self.deltas.keys() == other.deltas.keys()

    def regression(self, other: "Fluctuations") -> tuple[float, "Fluctuations"]:
        """The slope of these steps against those of `other`, and what that leaves unexplained."""
        own = np.concatenate(self.chains)
        others = np.concatenate([other.deltas[chain] for chain in self.deltas])
        scaled = others / _unit(other.chains)
        slope = float(own @ scaled / (others @ scaled)) if others.any() else 0.0
        rest = {chain: steps - slope * other.deltas[chain] for chain, steps in self.deltas.items()}
        return slope, replace(self, deltas=rest)

    def carriers(self) -> float:
        """About how many steps the variance rests on: few where the tails are heavy."""
        sizes = np.abs(np.concatenate(self.chains))
        return effective_count(sizes) if sizes.any() else len(sizes)

    def agreement(self) -> float:
        """The chance that the chains' means scatter this much, given the noise within each.

        That noise comes from a few long blocks of each chain, so that it includes slow modes.
        """
        chains = [chain for chain in self.chains if len(chain) >= FEWEST_STEPS]
        if len(chains) < 2:
            return 1.0
        unit, count = _unit(chains), max(_FEWEST_BLOCKS_EACH, _FEWEST_BLOCKS // len(chains))
        blocks = [np.array_split(chain, min(count, len(chain))) for chain in chains]
        within = sum(_scatter(each, unit) * sum(map(len, each)) for each in blocks)
        between = _scatter(chains, unit) * sum(map(len, chains))
        if not within:
            return float(not between)
        top, bottom = len(chains) - 1, sum(len(each) - 1 for each in blocks)
        return float(fdtrc(top, bottom, (between / top) / (within / bottom)))


def estimate(columns: Sequence[ArrayLike], signs: Sequence[ArrayLike] | None = None) -> Estimate:
    """<column> / <sign>, or <column> without `signs`, from one array for each chain."""
    bottoms = None if signs is None else of_one_point(signs)
    return Fluctuations.of_ratio(of_one_point(columns), bottoms).estimate()


def estimate_line(name: str, each: Estimate) -> str:
    """One row of a point's table."""
    numbers = (each.tau_int if each.statistical else None, ".2f"), (each.exact, ".7g")
    cells = ("" if x is None else format(x, form) for x, form in (*numbers, (each.pull, "+.2f")))
    return table_line(name, str(each), *cells)


def table_line(name: str, value: str, tau: str = "", exact: str = "", pull: str = "") -> str:
    return f"  {name:<24} {value:<19} {tau:>7}  {exact:>13}  {pull:>6}".rstrip()


def effective_count(weights: Reals) -> float:
    """Kish's: how many equal weights would give a mean as good."""
    weights = weights / np.abs(weights).max()
    return float(weights.sum() ** 2 / (weights @ weights))


def _error_of_point(deltas: Sequence[Reals], width: int) -> tuple[float, float]:
    """And tau_int. Both come from the fluctuations about the mean of all chains, as Wolff's do.

    About each chain's own mean, as in pyerrors, chains stuck apart would seem precise. Where many
    chains scatter more than that error allows, their scatter is the error.
    """
    if max(map(len, deltas)) < FEWEST_STEPS:  # as if all steps were the same
        return math.hypot(*np.concatenate(deltas)) / math.sqrt(sum(map(len, deltas))), 0.5
    error, tau = _gamma_method(deltas, width)
    if error and (freedom := len(deltas) - 1) >= MANY_CHAINS - 1:
        scatter = _scatter(deltas, error)
        if chdtrc(freedom, scatter) < _CHANCE:
            return error * math.sqrt(scatter / freedom), tau * scatter / freedom
    return error, tau


def _gamma_method(deltas: Sequence[Reals], width: int) -> tuple[float, float]:
    """The error of the mean, and tau_int, from bins of `width` steps."""
    if min(chain.min() for chain in deltas) == max(chain.max() for chain in deltas):
        return 0.0, 0.5
    unit = _unit(deltas)
    # Sums over bins have the same total as the steps, and so the same error, at less cost.
    bins = [np.add.reduceat(chain, np.arange(0, len(chain), width)) / unit for chain in deltas]
    names = [f"chain|{number}" for number in range(len(bins))]
    observable = load_pyerrors().Obs(bins, names, means=[0.0] * len(bins))
    observable.gamma_method(S=2.0, tau_exp=0.0)
    if width == 1:
        return unit * float(observable.dvalue), float(observable.e_tauint["chain"])
    error_of_sum = float(observable.dvalue) * sum(map(len, bins))
    squares = sum(float(np.square(chain / unit).sum()) for chain in deltas)
    error = unit * error_of_sum / sum(map(len, deltas))
    return error, error_of_sum**2 / (2 * squares)


def _unit(chains: Sequence[Reals]) -> float:
    """A power of two near the largest entry. In this unit no square overflows or vanishes."""
    return math.ldexp(0.5, math.frexp(max(np.abs(chain).max() for chain in chains))[1])


def _scatter(chains: Sequence[Reals], error: float) -> float:
    """The chi-square of the chains' means, if the mean of them all has this error."""
    lengths = np.array([len(chain) for chain in chains])
    means = np.array([chain.mean() for chain in chains])
    gaps = (means - np.average(means, weights=lengths)) / error
    return float(np.average(gaps**2, weights=lengths))
