"""All that the chains of one parameter point say."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsubset.analysis.canonical import COLUMN, Ratios, canonical_ratios
from hpcsubset.analysis.estimates import Estimate, estimate_line, table_line
from hpcsubset.analysis.observables import acceptance, chains_with, columns, observables
from hpcsubset.analysis.passages import find_passages
from hpcsubset.analysis.reweighting import Neighbours, mu_text, reweight
from hpcsubset.analysis.sectors import sector_warning
from hpcsubset.analysis.warnings import (
    estimates_of,
    far_from_exact,
    is_frozen,
    slowest_tau,
    statistical_warnings,
)
from hpcsubset.exact.solver import QUICK_COST, SOLVED, exact_result, objection
from hpcsubset.physics.model import Model
from hpcsubset.storage.runs.run_file import PointRecord
from hpcsubset.text import heading

CONFIDENCE = 0.95
MIXED = "mixed"  # stands for the subset or the ensemble of results that have several
_ONE_SIGMA = math.erf(math.sqrt(0.5))


@dataclass(frozen=True)
class PointAnalysis:
    """The results at one parameter point. It prints as the table of `hpcsubset analyze`.

    Attributes:
        model: The physics. `parameters` gives it as a dictionary, with the ensemble.
        ensemble: "subset" or "phase-quenched".
        chains: The number of chains that have steps to analyse.
        steps: The steps that were analysed, of all chains together.
        effective_samples: The steps over twice the longest tau_int.
        acceptance: The share of accepted steps, or of link updates in the phase-quenched ensemble.
        negative_weights: The steps with Re sigma < 0.
        sign_lower_bound: A bound on the mean sign at 95% confidence, if every sign was +1.
        passages: On long strips, the changes between the empty and the saturated lattice.
        observables: An `Estimate` for each name, such as "sign" or "density".
        neighbours: The density at other mu, if canonical weights were measured.
        warnings: Reasons to distrust the numbers, each with its fix.
        canonical: Z_b / Z_0 for each resolved b > 0, if canonical weights were measured.
        notes: What was left out, and why.
        reweighted_from_beta: If the point has no run of its own, the betas of the scan that was
            reweighted to it. The counts are then those of the whole scan.
        subsets: Those of its chains. Where a reweighted scan has several, `parameters` names none.
    """

    model: Model
    ensemble: str
    chains: int
    steps: int
    effective_samples: float | None
    acceptance: float | None
    negative_weights: int
    sign_lower_bound: float | None
    passages: int | None
    observables: dict[str, Estimate]
    neighbours: Neighbours | None
    warnings: tuple[str, ...]
    canonical: dict[int, Estimate] | None = None
    notes: tuple[str, ...] = ()
    reweighted_from_beta: tuple[float, ...] | None = None
    subsets: tuple[str, ...] = ()

    @property
    def parameters(self) -> dict[str, object]:
        mixed = {"subset": None} if self.reweighted_from_beta and len(self.subsets) > 1 else {}
        return self.model.parameters() | mixed | {"ensemble": self.ensemble}

    def summary(self) -> dict[str, Any]:
        """This point's entry in the JSON of `hpcsubset analyze`."""
        estimates = {name: each.summary() for name, each in self.observables.items()}
        estimates["sign"]["lower_bound"] = self.sign_lower_bound
        ratios = [{"baryons": b, **each.summary()} for b, each in (self.canonical or {}).items()]
        return {
            "parameters": self.parameters,
            "chains": self.chains,
            "steps": self.steps,
            "effective_samples": self.effective_samples,
            "acceptance": self.acceptance,
            "negative_weights": self.negative_weights,
            "passages": self.passages,
            "observables": estimates,
            "neighbours": self.neighbours and self.neighbours.summary(),
            "canonical": None if self.canonical is None else ratios,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "reweighted_from_beta": self.reweighted_from_beta and list(self.reweighted_from_beta),
        }

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> Iterator[str]:
        yield heading(as_typed(self.parameters))
        if self.reweighted_from_beta:
            yield f"  reweighted from beta = {', '.join(map(str, self.reweighted_from_beta))}"
        if self.steps:
            yield (
                f"  steps {self.steps}, chains {self.chains}, acceptance {self.acceptance:.3f}, "
                f"negative weights {self.negative_weights}"
                + ("" if self.passages is None else f", passages {self.passages}")
            )
            yield table_line("observable", "value", "tau_int", "exact", "pull")
            for name, each in self.observables.items():
                if name == "sign" and self.sign_lower_bound is not None:
                    bound = f"above {floored(self.sign_lower_bound)} at {CONFIDENCE:.0%} confidence"
                    yield table_line(name, f"1, {bound}")
                else:
                    yield estimate_line(name, each)
            for baryons, each in (self.canonical or {}).items():
                yield estimate_line(ratio_name(baryons), each)
        if self.neighbours:
            yield repr(self.neighbours)
        for warning in self.warnings:
            yield f"  warning: {warning}"
        for note in self.notes:
            yield f"  note: {note}"


def as_typed(parameters: Mapping[str, object]) -> dict[str, object]:
    """With an imaginary mu as 0.2j, where JSON has [0, 0.2], and "mixed" for its null."""
    return {
        name: mu_text(complex(*value)) if isinstance(value, list) else value
        for name, value in parameters.items()
    } | {name: MIXED for name, value in parameters.items() if value is None}


def ratio_name(baryons: int) -> str:
    return f"Z_{baryons}/Z_0"


def floored(bound: float) -> str:
    """With two digits of its distance from 1, which rounding must not turn into 0."""
    decimals = 1 - int(f"{1 - bound:e}".partition("e")[2])
    return f"{bound * 10**decimals // 1 / 10**decimals:.{decimals}f}"


def analyze_point(
    point: PointRecord,
    *,
    exact: str = "quick",
    mu: Sequence[complex] | None = None,
    imaginary_scan: bool = False,
) -> PointAnalysis:
    """`exact` is one of `solver.EFFORTS`, and `mu` says where to reweight the density to."""
    model, signs = point.model, columns(point, "sign")
    steps = sum(map(len, signs))
    negative = sum(int(np.count_nonzero(column < 0)) for column in signs)
    series, frozen = observables(point, imaginary_scan=imaginary_scan), is_frozen(point)
    estimates = estimates_of(point, series)
    result = exact_result(model, model.mu, exact)
    if passages := find_passages(point, result):
        estimates = passages.widened(estimates)
    if result:
        for name in estimates.keys() & SOLVED:
            estimates[name] = estimates[name].against(getattr(result, name))

    tau = slowest_tau(point, estimates)
    samples = None if estimates["sign"].error is None else steps / (2 * tau)
    nearby = None if frozen else reweight(point, mu, exact)
    ratios = None if frozen else canonical_ratios(point)
    canonical = None if ratios is None else ratios.estimates(result)
    is_slow = exact == "quick" and objection(model, QUICK_COST) and not objection(model)
    warnings = [
        *statistical_warnings(point, series, estimates, tau),
        passages and passages.warning(estimates),
        sector_warning(point, estimates),
        *far_from_exact({ratio_name(b): each for b, each in (canonical or {}).items()}),
        _overlap_warning(nearby, mu),
        is_slow and "the exact result is slow here: `--exact always` adds it",
    ]

    lower_bound = None
    if samples and point.ensemble.has_unit_signs and negative in (0, steps):
        estimates["sign"] = replace(estimates["sign"], error=_unseen(samples, _ONE_SIGMA))
        lower_bound = None if negative else 1 - _unseen(samples, CONFIDENCE)
    return PointAnalysis(
        model=model,
        ensemble=point.ensemble.name,
        chains=len(signs),
        steps=steps,
        effective_samples=samples,
        acceptance=acceptance(point),
        negative_weights=negative,
        sign_lower_bound=lower_bound,
        passages=passages.number if passages else None,
        observables=estimates,
        neighbours=nearby,
        warnings=tuple(warning for warning in warnings if warning),
        canonical=canonical,
        notes=(*_partly_measured(point, [*estimates, COLUMN]), *_unresolved(ratios)),
        subsets=subsets_of([point]),
    )


def subsets_of(points: Sequence[PointRecord]) -> tuple[str, ...]:
    chains = (chain for point in points for chain in chains_with(point, "sign"))
    return tuple(dict.fromkeys(chain.subset.name for chain in chains))


def _partly_measured(point: PointRecord, names: Iterable[str]) -> Iterator[str]:
    """Merged runs may differ in what they have measured."""
    total = sum(chain.steps for chain in point.chains)
    for name in names:
        if 0 < (steps := sum(chain.steps for chain in chains_with(point, name))) < total:
            what = "canonical weights" if name == COLUMN else name
            yield f"only {steps} of the {total} steps have measured the {what}"


def _unresolved(ratios: Ratios | None) -> Iterator[str]:
    left_out = ratios.left_out if ratios else {}
    for cause in dict.fromkeys(left_out.values()):
        baryons = ", ".join(str(b) for b in left_out if left_out[b] == cause)
        yield f"Z_b/Z_0 is left out where {cause} cannot resolve it, at b = {baryons}"


def _unseen(samples: float, confidence: float) -> float:
    """How far the mean sign can be from +-1, if so many independent samples all had one sign."""
    return -2 * math.expm1(math.log(1 - confidence) / samples)


def _overlap_warning(nearby: Neighbours | None, wanted: Sequence[complex] | None) -> str | None:
    if nearby is None:
        return "no density at other mu: that needs a run with --canonical" if wanted else None
    outside = [mu for mu, density in nearby.densities.items() if density.value is None]
    if outside:
        return f"no density at {len(outside)} of the values of mu, which lie outside the overlap"
    return None
