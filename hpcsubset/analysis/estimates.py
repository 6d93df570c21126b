"""Values with errors: functions of Monte Carlo means to first order, and the Gamma method.

See U. Wolff, hep-lat/0306017.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.physics.su3 import Reals

FEWEST_STEPS = 5  # that pyerrors takes in one chain
_LONGEST_UNBINNED = 2**17
_RESOLUTION = 1e-11  # a smaller error is rounding, not statistics


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo result. It prints like 1.6071(43). A field is None where it is unknown.

    Attributes:
        value: The mean, reweighted with the sign.
        error: Its standard error, with autocorrelations.
        tau_int: The integrated autocorrelation time in steps, which is 0.5 for independent ones.
        exact: The exact value, where the solver gives one.
        pull: (value - exact) / error.
    """

    value: float | None = None
    error: float | None = None
    tau_int: float | None = None
    exact: float | None = None
    pull: float | None = None

    @property
    def is_constant(self) -> bool:
        """Whether it changed only by rounding, as the density does at mu = 0."""
        if self.value is None or self.error is None:
            return False
        return self.error <= _RESOLUTION * max(1.0, abs(self.value))

    @property
    def varies(self) -> bool:
        return self.value is not None and not self.is_constant

    def against(self, exact: float | None) -> "Estimate":
        """The same, with the exact value and the pull."""
        if exact is None or self.value is None or self.error is None or self.is_constant:
            return replace(self, exact=exact, pull=None)
        return replace(self, exact=exact, pull=(self.value - exact) / self.error)

    def __str__(self) -> str:
        """Such as 1.6071(43), with two digits of the error."""
        if self.value is None:
            return "-"
        if self.error is None:
            return f"{self.value:.6g}"
        if self.is_constant:
            return f"{round(self.value, 10) + 0.0:.10g}"
        size = math.floor(math.log10(max(abs(self.value), self.error)))
        power = size if not -4 <= size <= 5 else 0
        value, error = self.value / 10**power, self.error / 10**power
        decimals = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
        digits = f"{error:.1f}" if decimals == 1 else f"{error * 10**decimals:.0f}"
        return f"{value:.{decimals}f}({digits})" + (f"e{power}" if power else "")


@dataclass(frozen=True)
class Fluctuations:
    """A value, and for each chain what every step adds to it: the mean of all `deltas` is 0."""

    value: float  # NaN where there is none
    deltas: tuple[Reals, ...]

    @classmethod
    def of_ratio(
        cls, columns: Sequence[ArrayLike], signs: Sequence[ArrayLike] | None = None
    ) -> "Fluctuations":
        """<column> / <sign>, from one array per chain. Chains without steps are left out."""
        tops = [np.asarray(column, np.float64) for column in columns]
        bottoms = map(np.ones_like, tops) if signs is None else map(np.asarray, signs)
        pairs = [pair for pair in zip(tops, bottoms, strict=True) if len(pair[0])]
        top, bottom = (sum(float(pair[k].sum()) for pair in pairs) for k in (0, 1))
        if not bottom or not math.isfinite(top / bottom):
            return cls(math.nan, ())
        value, mean_sign = top / bottom, bottom / sum(len(column) for column, _ in pairs)
        return cls(value, tuple((column - value * sign) / mean_sign for column, sign in pairs))

    @property
    def has_error(self) -> bool:
        return any(len(chain) >= FEWEST_STEPS for chain in self.deltas)

    def estimate(self) -> Estimate:
        """The error comes from the fluctuations about the mean of all chains, as in Wolff's paper.

        About each chain's own mean, as in pyerrors, chains stuck apart would seem precise.
        """
        if math.isnan(self.value):
            return Estimate()
        return Estimate(self.value, *(_gamma_method(self.deltas) if self.has_error else ()))

    def carriers(self) -> float:
        """About how many steps the variance rests on: few where the tails are heavy."""
        sizes = np.abs(np.concatenate(self.deltas))
        return effective_count(sizes) if sizes.any() else len(sizes)

    def agreement(self) -> float:
        """The chance that the chains' means scatter this much, given the noise within each."""
        chains = [chain for chain in self.deltas if len(chain) >= FEWEST_STEPS]
        if len(chains) < 2:
            return 1.0
        lengths = np.array([len(chain) for chain in chains])
        means = np.array([chain.mean() for chain in chains])
        scatter = lengths @ (means - np.average(means, weights=lengths)) ** 2
        error, _ = _gamma_method([chain - chain.mean() for chain in chains])
        if not error:
            return float(not scatter)
        return float(chdtrc(len(chains) - 1, scatter / (error**2 * lengths.sum())))


def estimate(columns: Sequence[ArrayLike], signs: Sequence[ArrayLike] | None = None) -> Estimate:
    """<column> / <sign>, or <column> without `signs`, from one array for each chain."""
    return Fluctuations.of_ratio(columns, signs).estimate()


def estimate_line(name: str, each: Estimate) -> str:
    """One row of a point's table."""
    numbers = (None if each.is_constant else each.tau_int, ".2f"), (each.exact, ".7g")
    cells = ("" if x is None else format(x, form) for x, form in (*numbers, (each.pull, "+.2f")))
    return table_line(name, str(each), *cells)


def table_line(name: str, value: str, tau: str = "", exact: str = "", pull: str = "") -> str:
    return f"  {name:<15} {value:<19} {tau:>7}  {exact:>13}  {pull:>6}".rstrip()


def effective_count(weights: Reals) -> float:
    """Kish's: how many equal weights would give a mean as good."""
    weights = weights / np.abs(weights).max()
    return float(weights.sum() ** 2 / (weights @ weights))


def _gamma_method(deltas: Sequence[Reals]) -> tuple[float, float]:
    if min(chain.min() for chain in deltas) == max(chain.max() for chain in deltas):
        return 0.0, 0.5
    # Sums over bins have the same total as the steps, and so the same error, at less cost.
    width = math.ceil(max(map(len, deltas)) / _LONGEST_UNBINNED)
    bins = [np.add.reduceat(chain, np.arange(0, len(chain), width)) for chain in deltas]
    names = [f"chain|{number}" for number in range(len(bins))]
    observable = load_pyerrors().Obs(bins, names, means=[0.0] * len(bins))
    observable.gamma_method(S=2.0, tau_exp=0.0)
    if width == 1:
        return float(observable.dvalue), float(observable.e_tauint["chain"])
    error_of_sum = float(observable.dvalue) * sum(map(len, bins))
    squares = sum(float(chain @ chain) for chain in deltas)
    return error_of_sum / sum(map(len, deltas)), error_of_sum**2 / (2 * squares)
