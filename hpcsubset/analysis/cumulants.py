"""The derivatives of ln Z in mu, from the canonical weights of one run.

They are the cumulants of the quark number times Nt. At mu = 0, divided by n!, they are the Taylor
coefficients of the pressure.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsubset.analysis.canonical import FEWEST_SAMPLES, Shares
from hpcsubset.analysis.estimates import Estimate, Fluctuations
from hpcsubset.analysis.warnings import is_resolved
from hpcsubset.exact.solver import exact_result, solve
from hpcsubset.inputs.model_input import physics

ORDERS = range(1, 9)


class Cumulants(NamedTuple):
    real: dict[int, Estimate] | None
    imaginary: dict[int, Estimate] | None  # at imaginary mu
    warnings: Sequence[str] = ()


def tilted(
    weights: NDArray[Any], x: NDArray[Any], amounts: NDArray[Any], order: int
) -> NDArray[Any]:
    """The derivatives in t, from 0 to this order and at t = 0, of weights exp(t x) / Z(t).

    Z(t) is the sum of amounts * weights exp(t x). A row times the amounts of any observable gives
    that derivative of its mean. Row n is also the derivative of the nth cumulant of x by an amount.
    """
    powers = [weights / (weights @ amounts)]
    gaps = x - x[np.abs(powers[0] * amounts).argmax()]  # so that a tiny variance keeps its digits
    gaps = gaps - powers[0] * gaps @ amounts
    for _ in range(order):
        powers.append(powers[-1] * gaps)
    moments = [each @ amounts for each in powers]
    rows: list[NDArray[Any]] = []
    for n, power in enumerate(powers):
        rows.append(power - sum(math.comb(n, k) * moments[n - k] * x for k, x in enumerate(rows)))
    return np.array(rows)


def cumulants(shares: Shares, exact: str) -> Cumulants:
    model, means = shares.model, shares.values.mean(axis=1)
    mu, volume, slopes = model.mu, model.lattice.volume, shares.quark_numbers * model.lattice.nt
    exponents = shares.log_units(mu.real)
    weights = np.exp(exponents - exponents.max() + 1j * slopes * mu.imag)
    z = Fluctuations.of_ratio(shares.by_chain(weights.real @ shares.values)).estimate()
    if shares.tail_index < 2 or not is_resolved(z):
        return Cumulants(dict.fromkeys(ORDERS, Estimate()), None)
    rows = tilted(weights, slopes, means, ORDERS[-1]) / volume
    gaps = slopes - slopes[np.abs(weights * means).argmax()]
    values = [rows[0] * slopes @ means, *(rows[1:-1] * gaps @ means)]
    known = exact_result(model, mu, exact) and solve(model).cumulants(mu, ORDERS[-1])
    parts: list[dict[int, Estimate]] = []
    rough = []
    for part in (np.real, np.imag)[: 1 + bool(mu.imag)]:
        parts.append({})
        for n in ORDERS:
            series = Fluctuations(
                float(part(values[n - 1])), shares.by_chain(part(rows[n]) @ shares.values)
            )
            series = series.of_size(float(np.abs(rows[n] * means).sum()))
            series = series.with_systematic(
                float(np.abs(rows[n]) @ shares.bounds), (physics(model), "cumulant", n)
            )
            if not mu.real and n % 2 == (part is np.real):  # ln Z is even in mu
                series = series.vanishing()
            found = series.estimate()
            parts[-1][n] = found.against(float(part(known[n - 1])) if known else None)
            if found.statistical and series.carriers() < 2 * (found.tau_int or 0) * FEWEST_SAMPLES:
                rough.append(n)
    warning = f"a few steps carry the cumulants from order {min(rough or [0])} on: add steps"
    return Cumulants(parts[0], parts[1] if mu.imag else None, [warning] * bool(rough))
