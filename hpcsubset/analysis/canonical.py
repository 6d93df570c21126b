"""The canonical weights of a run, and the ratios Z_b / Z_0 of canonical partition functions.

A step's column `canonical_q<q>` is the share of quark number q in its weight. Its mean is
proportional to Z_q exp(q Re(mu) Nt), in every ensemble and also at imaginary mu.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from hpcsubset.analysis.estimates import ByChain, Estimate, Fluctuations, effective_count
from hpcsubset.analysis.observables import by_chain, chains_with, having
from hpcsubset.analysis.tails import tail_index
from hpcsubset.analysis.warnings import is_resolved
from hpcsubset.exact.solver import ExactResult
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import PointRecord

COLUMN = "canonical_q0"  # which every run with canonical weights has
FEWEST_SAMPLES = 50
NEGLIGIBLE_ROUNDING = 1e-9  # of a ratio relative to itself, and of a density to its saturation
_TINY = 1e-300  # a smaller share may have underflowed


class Shares:
    """The canonical columns of a point, each quark number in units of its own mean size.

    `values` has a row for each quark number, with the steps of all chains one after another.
    """

    def __init__(self, point: PointRecord) -> None:
        histories = [chain.history for chain in chains_with(point, COLUMN)]
        # Merged subsets may differ in the quark numbers whose mean is zero anyway.
        common = set.intersection(*map(set, histories))
        names = (re.fullmatch(r"canonical_q(-?\d+)", name) for name in common)
        self.model = point.model
        self.tail_index = tail_index(having(point, COLUMN), math.inf)
        self.quark_numbers = np.array(sorted(int(name[1]) for name in names if name))
        self._chains = list(by_chain(point, COLUMN))
        self._chain_ends = np.cumsum([len(history["sign"]) for history in histories])
        self.values = np.empty((len(self.quark_numbers), self._chain_ends[-1]))
        self.bounds, self._log_sizes = np.empty((2, len(self.quark_numbers)))
        for row, q in enumerate(self.quark_numbers):
            values, bounds = (
                np.concatenate([history[f"canonical_{kind}q{q}"] for history in histories])
                for kind in ("", "bound_")
            )
            values = np.where(np.abs(values) > bounds, values, 0.0)  # the rest is noise
            bound = min(1 / _TINY, bounds.mean() + _TINY)
            size = np.abs(values).mean() + bound
            self.values[row], self.bounds[row] = values / size, bound / size
            self._log_sizes[row] = math.log(size)

    def log_units(self, mu: float) -> Reals:
        """For each row, the logarithm of its unit in the weight at this real mu."""
        change = (mu - self.model.mu.real) * self.model.lattice.nt
        return np.asarray(self._log_sizes + self.quark_numbers * change)

    def by_chain(self, steps: Reals) -> ByChain:
        return dict(zip(self._chains, np.split(steps, self._chain_ends[:-1]), strict=True))

    def baryon_rows(self) -> dict[int, int]:
        """For each b >= 0, the row of b or -b, whichever rounding spoils less."""
        rows = {int(q): row for row, q in enumerate(self.quark_numbers)}
        both = {
            q // 3: [rows[x] for x in (q, -q) if x in rows] for q in rows if q >= 0 and q % 3 == 0
        }
        return {b: min(each, key=self.bounds.item) for b, each in both.items()}


class Ratios(NamedTuple):
    """Z_b / Z_0 for b > 0. Z_-b equals Z_b step by step."""

    resolved: dict[int, Fluctuations]
    left_out: dict[int, str]  # for "statistics", "rounding" or "variance"

    def estimates(self, exact: ExactResult | None) -> dict[int, Estimate]:
        return {
            b: each.estimate().against(_exact_ratio(exact, b)) for b, each in self.resolved.items()
        }


def canonical_shares(point: PointRecord) -> Shares | None:
    """None if no canonical weights were measured."""
    return Shares(point) if chains_with(point, COLUMN) else None


def canonical_ratios(shares: Shares) -> Ratios:
    ratios, rows = Ratios({}, {}), shares.baryon_rows()
    for baryons in (b for b in rows if b):
        found = "variance" if shares.tail_index < 2 else _ratio(shares, rows[baryons], rows[0])
        if isinstance(found, str):
            ratios.left_out[baryons] = found
        else:
            ratios.resolved[baryons] = found
    return ratios


def _ratio(shares: Shares, top: int, bottom: int) -> Fluctuations | str:
    """Of two rows, or the test that it fails."""
    rows = [top, bottom]
    sizes, log_units = np.abs(shares.values[rows].mean(axis=1)), shares.log_units(0.0)
    log_unit = log_units[top] - log_units[bottom]
    if (shares.bounds[rows] >= sizes).any() or abs(log_unit) > -math.log(_TINY):
        return "rounding"
    ratio = Fluctuations.of_ratio(*(shares.by_chain(shares.values[row]) for row in rows))
    found = ratio.estimate()
    if found.error is None or found.tau_int is None:
        return "statistics"
    rounding = float((shares.bounds[rows] / sizes).sum())
    if rounding > max(found.error / abs(2 * ratio.value), NEGLIGIBLE_ROUNDING):
        return "rounding"
    # Far from the run's own baryon numbers, a few steps carry a share, and its error is too small.
    samples = min(ratio.carriers(), *(effective_count(np.abs(shares.values[row])) for row in rows))
    empty = Fluctuations.of_ratio(shares.by_chain(shares.values[bottom])).estimate()
    if found.statistical and samples < 2 * found.tau_int * FEWEST_SAMPLES:
        return "statistics"
    if not is_resolved(empty):  # to ask that of the ratio too would show only the high ones
        return "statistics"
    unit = math.exp(log_unit)
    return Fluctuations.of_function(unit * ratio.value, [(unit, ratio)])


def _exact_ratio(exact: ExactResult | None, baryons: int) -> float | None:
    if exact is None:
        return None
    top, bottom = exact.canonical[baryons], exact.canonical[0]
    if top.log_z is None or bottom.log_z is None:
        return None
    return (1 if top.sign == bottom.sign else -1) * math.exp(top.log_z - bottom.log_z)
