"""Several estimates from the same steps, with their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from hpcsubset.analysis.estimates import Estimate, Fluctuations
from hpcsubset.physics.su3 import Reals

_WINDOW = 4  # sums over so many tau_int hold most of the correlation between different steps


@dataclass(frozen=True, eq=False)
class Estimates(Sequence[Estimate]):
    """A sequence of `Estimate`s from the same steps. Arrays hold NaN where a number is unknown.

    Attributes:
        estimates: The same, as a tuple. `values` and `errors` give them as arrays.
        correlation: The matrix of their correlation coefficients. `covariance` is this matrix
            times the errors.
    """

    estimates: tuple[Estimate, ...]
    correlation: Reals

    @property
    def values(self) -> Reals:
        return np.array([each.value for each in self], np.float64)

    @property
    def errors(self) -> Reals:
        return np.array([each.error for each in self], np.float64)

    @property
    def covariance(self) -> Reals:
        return self.correlation * np.outer(self.errors, self.errors)

    @overload
    def __getitem__(self, index: int) -> Estimate: ...
    @overload
    def __getitem__(self, index: slice) -> "Estimates": ...
    def __getitem__(self, index: int | slice) -> "Estimate | Estimates":
        if isinstance(index, slice):
            return Estimates(self.estimates[index], self.correlation[index, index])
        return self.estimates[index]

    def __len__(self) -> int:
        return len(self.estimates)

    def __repr__(self) -> str:
        return f"[{', '.join(map(str, self))}]"


def correlated(estimates: Sequence[Estimate], series: Sequence[Fluctuations]) -> Estimates:
    """`series` holds the fluctuations of each estimate, all from one point.

    The correlations are those of moving sums over a few autocorrelation times. Unlike a sum of
    correlation functions, that always gives a positive semidefinite matrix.
    """
    count = len(estimates)
    if any(each.error is None for each in estimates):
        return Estimates(tuple(estimates), np.full((count, count), np.nan))
    varying = [
        k for k in range(count) if estimates[k].statistical and any(map(np.any, series[k].chains))
    ]
    correlation = np.eye(count)
    if varying:
        tau = max(estimates[number].tau_int or 0.5 for number in varying)
        width = 1 + round(2 * _WINDOW * (tau - 0.5))
        units = np.array([[estimates[number].statistical] for number in varying])
        products = np.zeros((len(varying), len(varying)))
        lengths = {chain: len(x) for k in varying for chain, x in series[k].deltas.items()}
        for chain, length in lengths.items():
            deltas = np.array([series[k].deltas.get(chain, np.zeros(length)) for k in varying])
            totals = np.pad(deltas / units, ((0, 0), (width, width))).cumsum(axis=1)
            sums = totals[:, width:] - totals[:, :-width]
            products += sums @ sums.T
        sizes = np.sqrt(products.diagonal())
        correlation[np.ix_(varying, varying)] = products / np.outer(sizes, sizes)
    return Estimates(tuple(estimates), correlation)
