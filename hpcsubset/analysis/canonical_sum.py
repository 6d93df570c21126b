"""One set of canonical partition functions from all runs of a scan in mu, and its density.

Each run gives the Z_b near its own baryon numbers, up to a factor. A baryon number that two runs
both know fixes the ratio of their factors. Every Z_b is then a mean over the runs, by their errors.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcsubset.analysis.canonical import FEWEST_SAMPLES, Shares
from hpcsubset.analysis.estimates import Estimate, Fluctuations, effective_count
from hpcsubset.analysis.warnings import is_resolved


class _Term(NamedTuple):
    """Z_b = series * exp(log_unit)."""

    series: Fluctuations
    log_unit: float
    found: Estimate
    samples: float  # that carry it

    @property
    def log_error(self) -> float:
        return math.log(max(self.found.error or 0, 1e-12 * abs(self.series.value), 1e-300))

    @property
    def is_known(self) -> bool:
        return self.samples >= FEWEST_SAMPLES and self.series.value > 0 and is_resolved(self.found)


class CanonicalSum:
    def __init__(self, runs: Sequence[Shares]) -> None:
        """The runs differ in mu alone. One that shares no Z_b with those before it is left out."""
        self._lattice, self.runs = runs[0].model.lattice, list[Shares]()
        terms: dict[int, list[_Term]] = defaultdict(list)
        for shares in sorted(runs, key=lambda each: abs(each.model.mu.real)):
            if shares.tail_index >= 2 and (own := _matched(_terms(shares), terms)):
                self.runs.append(shares)
                for baryons, term in own.items():
                    terms[baryons].append(term)
        combined = {baryons: _mean(each) for baryons, each in terms.items()}
        self._baryons = np.array(list(combined))
        self._log_units = np.array([log_unit for _, log_unit in combined.values()])
        self._series = [each for each, _ in combined.values()]
        self._values = np.array([each.value for each in self._series])

    def density(self, mu: complex) -> Estimate:
        """Or its imaginary part, at an imaginary mu."""
        exponents = self._log_units + np.outer([3, -3], self._baryons) * self._lattice.nt * mu
        ahead, behind = np.exp(exponents - exponents.real.max()) / (1 + (self._baryons == 0))
        weights = (ahead + behind).real
        quarks = 3 * self._baryons * (ahead - behind) / self._lattice.spatial_volume
        z, numbers = weights @ self._values, quarks.real + quarks.imag
        value = numbers @ self._values / z
        slopes = (numbers - value * weights) / z
        series = Fluctuations.of_function(float(value), zip(slopes, self._series, strict=True))
        return Estimate(series.value, series.estimate().error)


def _terms(shares: Shares) -> dict[int, _Term]:
    terms = {}
    for baryons, row in shares.baryon_rows().items():
        steps = shares.values[row]
        series = Fluctuations.of_ratio(shares.by_chain(steps))
        found = series.estimate().with_systematic(shares.bounds[row])
        if found.error is not None and steps.any():
            samples = effective_count(np.abs(steps)) / (2 * (found.tau_int or 0.5))
            terms[baryons] = _Term(series, shares.log_units(0.0)[row], found, samples)
    return terms


def _matched(own: dict[int, _Term], earlier: dict[int, list[_Term]]) -> dict[int, _Term]:
    """The terms of a run, with the factor that makes them agree with the earlier ones."""
    if not earlier:
        return own
    pairs = [(term, other) for b, term in own.items() for other in earlier.get(b, ())]
    if not (pairs := [pair for pair in pairs if pair[0].is_known and pair[1].is_known]):
        return {}
    ours, theirs = min(pairs, key=lambda pair: sum(math.exp(2 * _log_noise(x)) for x in pair))
    factor = theirs.series.value / ours.series.value
    matched = {}
    for baryons, term in own.items():
        value = term.series.value * factor
        slopes = [(factor, term.series), (value / theirs.series.value, theirs.series)]
        series = Fluctuations.of_function(
            value, [*slopes, (-value / ours.series.value, ours.series)]
        )
        found = Estimate(value, factor * (term.found.error or 0))
        found = found.with_systematic(abs(value) * math.exp(max(map(_log_noise, (ours, theirs)))))
        log_unit = term.log_unit + theirs.log_unit - ours.log_unit
        matched[baryons] = _Term(series, log_unit, found, term.samples)
    return matched


def _log_noise(term: _Term) -> float:
    return term.log_error - math.log(term.series.value)


def _mean(terms: Sequence[_Term]) -> tuple[Fluctuations, float]:
    """A run that rests on few samples has an error that is too small, and counts only alone."""
    least = min(max(term.samples for term in terms), FEWEST_SAMPLES)
    sound = [term for term in terms if term.samples >= least]
    log_errors = np.array([term.log_error + term.log_unit for term in sound])
    best = sound[log_errors.argmin()]
    weights = np.exp(2 * (log_errors.min() - log_errors))
    pairs = zip(weights / weights.sum(), sound, strict=True)
    slopes = [(w * math.exp(term.log_unit - best.log_unit), term.series) for w, term in pairs if w]
    value = sum(slope * series.value for slope, series in slopes)
    return Fluctuations.of_function(value, slopes), best.log_unit
