"""Values with errors: functions of Monte Carlo means, to first order in their fluctuations.

Whether a number is mere rounding is decided here alone, and always against its own scale: the size
of the measurements, or of the terms that cancel in them. A density of 1e-40 can be a result.
"""

import math
import operator
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from hpcsubset.analysis.gamma import FEWEST_STEPS, error_of_mean, unit_of
from hpcsubset.errors import warn_caller
from hpcsubset.physics.su3 import Reals

_MOST_BINS, _BINS_OF_EACH = 2**17, 2**10  # of a chain; several points share the first number
_RESOLUTION = 1e-11  # of a measurement, relative to its size
_JSON_KEYS = ("value", "error", "tau_int", "exact", "pull")

_SLOPES: dict[Callable[[Any, Any], Any], Callable[[float, float], tuple[float, float]]] = {
    operator.add: lambda x, y: (1, 1),
    operator.sub: lambda x, y: (1, -1),
    operator.mul: lambda x, y: (y, x),
    operator.truediv: lambda x, y: (1 / y, -x / y / y),
    math.pow: lambda x, y: (y and y * x ** (y - 1), x**y * math.log(x) if x > 0 else 0),
}


def _arithmetic(operation: Callable[[Any, Any], Any]) -> tuple[Callable[..., "Estimate"], ...]:
    """The method for an estimate on the left, and that for one on the right."""

    def apply(*operands: Any) -> Any:
        if not all(isinstance(each, Estimate | Real) for each in operands):
            return NotImplemented
        x, y = (
            each if isinstance(each, Estimate) else Estimate(float(each), 0.0, exact=float(each))
            for each in operands
        )
        if x.value is None or y.value is None:
            return Estimate()
        terms = zip(_SLOPES[operation](x.value, y.value), (x, y), strict=True)
        found = function_of(operation(x.value, y.value), list(terms))
        with suppress(TypeError, ArithmeticError, ValueError):  # no exact value
            return found.against(operation(x.exact, y.exact))
        return found

    return apply, lambda right, left: apply(left, right)


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo result. It prints like 1.6071(43). A field is None where it is unknown.

    Estimates have `+ - * / **` among themselves and with numbers, and `float()`. The errors of the
    results include the correlations between all that come from the same chains.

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

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(operator.mul)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv)
    __pow__, __rpow__ = _arithmetic(math.pow)

    def __neg__(self) -> "Estimate":
        return 0 - self

    def __float__(self) -> float:
        return math.nan if self.value is None else float(self.value)

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves out the histories, which may be very large."""
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        return state | {"_is_pickled": True} if vars(self).keys() - state.keys() else state

    def __deepcopy__(self, _: object = None) -> Self:
        return self

    __copy__ = __deepcopy__

    def _changed(self, **changes: Any) -> "Estimate":
        source = vars(self).get("_source")
        return traced(replace(self, **changes), source) if source else replace(self, **changes)

    @cached_property
    def _fluctuations(self) -> "Fluctuations":
        return fluctuations_of(self)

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
        return self._changed(error=error, systematic=systematic).against(self.exact)

    def against(self, exact: float | None) -> "Estimate":
        """The same, with the exact value and the pull."""
        if exact is None or self.value is None or self.error is None or self.is_constant:
            return self._changed(exact=exact, pull=None)
        return self._changed(exact=exact, pull=(self.value - exact) / self.error)

    def summary(self) -> dict[str, float | None]:
        """Its entry in JSON and CSV."""
        return {key: getattr(self, key) for key in _JSON_KEYS}

    def _repr_html_(self) -> str:
        return str(self)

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
    steps: range | tuple[int, ...]  # the numbers of those that are taken


ByChain = Mapping[ChainId, Reals]
"""An array for each chain, with an entry per step."""


def of_one_point(chains: Iterable[ArrayLike]) -> ByChain:
    """For histories that no file holds, and that are combined with no others."""
    arrays = (np.asarray(each, np.float64) for each in chains)
    return {ChainId(None, n, range(1, len(each) + 1)): each for n, each in enumerate(arrays)}


def step_numbers(steps: Reals) -> range | tuple[int, ...]:
    """For a `ChainId`, from ascending numbers."""
    stride = int(steps[1] - steps[0]) if len(steps) > 1 else 1
    regular = range(int(steps[0]), int(steps[-1]) + 1, stride)
    return regular if len(regular) == len(steps) else tuple(map(int, steps))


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
    offsets: Mapping[Hashable, float] = field(default_factory=dict)
    """What each independent source of an error moves it by, where no steps reduce that error."""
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
        whole = _covering([chain for _, each in terms for chain in each.deltas])
        deltas = {chain: np.zeros(len(chain.steps)) for chain in whole.values()}
        all_steps, offsets = steps_by_point(deltas), defaultdict[Hashable, float](float)
        for slope, each in terms:
            own_steps = steps_by_point(each.deltas)  # they may have been taken from fewer steps
            for chain, steps in each.deltas.items():
                target, unit = whole[chain], all_steps[chain.point] / own_steps[chain.point]
                places = ... if chain == target else np.searchsorted(target.steps, chain.steps)
                deltas[target][places] += slope * unit * steps
            for source, size in each.offsets.items():
                offsets[source] += slope * size
        rounding = sum(abs(slope) * each.rounding for slope, each in terms)
        taus = {point: tau for _, each in terms for point, tau in each.slow_taus.items()}
        return cls(value, deltas, dict(offsets), rounding, taus)

    @property
    def chains(self) -> list[Reals]:
        return list(self.deltas.values())

    def of_size(self, size: float) -> "Fluctuations":
        """The same, as a mean of measurements whose absolute values have this mean."""
        return replace(self, rounding=_RESOLUTION * size)

    def with_systematic(self, size: float, source: Hashable) -> "Fluctuations":
        """The same, with a further error. It is independent of those from other sources."""
        return replace(self, offsets={**self.offsets, source: size}) if size else self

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

    def estimate(self, again: Callable[[], "Fluctuations"] | None = None) -> Estimate:
        """For its arithmetic it keeps these fluctuations, or a function that makes them `again`.

        Over several points, tau_int is the mean of theirs, by their shares of the variance.
        """
        if math.isnan(self.value):
            return Estimate()
        if self.deltas and not self.has_error:
            return Estimate(self.value)
        errors, taus = np.transpose(list(self.errors_by_point().values()) or [(0.0, 0.0)])
        error = math.hypot(*errors)
        tau = float(np.average(taus, weights=(errors / error) ** 2)) if error else 0.5
        found = Estimate(self.value, error, tau if self.deltas else None, rounding=self.rounding)
        found = found.with_systematic(math.hypot(*self.offsets.values()))
        return traced(found, again or (lambda: self))

    def errors_by_point(self) -> dict[Hashable, tuple[float, float]]:
        """The statistical error that each point causes, and its tau_int."""
        parts: dict[Hashable, list[Reals]] = defaultdict(list)
        for chain, steps in self.deltas.items():
            parts[chain.point].append(steps)
        most_bins = max(_MOST_BINS // (len(parts) or 1), _BINS_OF_EACH)
        return {
            point: error_of_mean(chains, most_bins, self.slow_taus.get(point, 0))
            for point, chains in parts.items()
        }

    def is_paired(self, other: "Fluctuations") -> bool:
        """Whether both come from the same steps. Merged runs may differ in their observables."""
        return self.deltas.keys() == other.deltas.keys()

    def regression(self, other: "Fluctuations") -> tuple[float, "Fluctuations"]:
        """The slope of these steps against those of `other`, and what that leaves unexplained."""
        own = np.concatenate(self.chains)
        others = np.concatenate([other.deltas[chain] for chain in self.deltas])
        scaled = others / unit_of(other.chains)
        slope = float(own @ scaled / (others @ scaled)) if others.any() else 0.0
        rest = {chain: steps - slope * other.deltas[chain] for chain, steps in self.deltas.items()}
        return slope, replace(self, deltas=rest)

    def carriers(self) -> float:
        """About how many steps the variance rests on: few where the tails are heavy."""
        sizes = np.abs(np.concatenate(self.chains))
        return effective_count(sizes) if sizes.any() else len(sizes)


def traced(found: Estimate, source: Callable[[], Fluctuations]) -> Estimate:
    """`found`, which from now on knows how to make its fluctuations."""
    vars(found)["_source"] = source
    return found


def fluctuations_of(found: Estimate) -> Fluctuations:
    """Of an estimate with an error. What they do not show of that error counts as independent."""
    assert found.value is not None
    assert found.error is not None
    source = vars(found).get("_source")
    series = source() if source else Fluctuations(found.value, {}, rounding=found.rounding)
    shown = series.estimate().error or 0.0
    missing = math.sqrt(max(found.error - shown, 0)) * math.sqrt(found.error + shown)
    return series.with_systematic(missing * (missing > 1e-6 * shown), (found.value, missing))


def function_of(value: float, terms: Sequence[tuple[float, Estimate]]) -> Estimate:
    """From its derivative by each of some estimates."""
    if any(each.error is None for _, each in terms):
        return Estimate(value)
    uncertain = {id(each): each for _, each in terms if each.error}.values()
    if len(uncertain) > 1 and any("_is_pickled" in vars(each) for each in uncertain):
        warn_caller(
            "an estimate from a pickle has lost its correlations, and counts as independent: "
            "combine results in the process that has analysed them"
        )
    series = [(slope, each._fluctuations) for slope, each in terms]
    return Fluctuations.of_function(value, series).estimate()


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
    return f"  {name:<25} {value:<19} {tau:>7}  {exact:>13}  {pull:>6}".rstrip()


def effective_count(weights: Reals) -> float:
    """Kish's: how many equal weights would give a mean as good."""
    weights = weights / np.abs(weights).max()
    return float(weights.sum() ** 2 / (weights @ weights))


def _covering(chains: Iterable[ChainId]) -> dict[ChainId, ChainId]:
    """For each, the name of all steps that any of them takes from its chain."""
    alike: dict[Hashable, dict[ChainId, None]] = defaultdict(dict)
    for chain in chains:
        alike[chain[:2]][chain] = None
    whole: dict[ChainId, ChainId] = {}
    for first, *others in alike.values():
        steps = np.unique(np.concatenate([c.steps for c in (first, *others)])) if others else None
        union = first if steps is None else first._replace(steps=step_numbers(steps))
        whole |= dict.fromkeys((first, *others), union)
    return whole
