"""All that the chains of one parameter point say."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from html import escape
from typing import Any

import numpy as np

from hpcsubset.analysis.canonical import COLUMN, Ratios, Shares, canonical_ratios, canonical_shares
from hpcsubset.analysis.cumulants import Cumulants, cumulants
from hpcsubset.analysis.estimates import Estimate, Fluctuations, estimate_line, table_line
from hpcsubset.analysis.observables import (
    acceptance,
    chains_with,
    columns,
    evaluated,
    having,
    observables,
)
from hpcsubset.analysis.passages import find_passages
from hpcsubset.analysis.reweighting import Neighbours, mu_text, reweight
from hpcsubset.analysis.sectors import sector_warning
from hpcsubset.analysis.tails import why_no_variance
from hpcsubset.analysis.warnings import (
    Doubt,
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
        cumulants: For n from 1 to 8, the real part of the nth derivative of ln Z in mu over V, if
            canonical weights were measured.
        imaginary_cumulants: The imaginary parts, which the odd ones have at imaginary mu.
        doubts: Those of the warnings that more steps remove, for the target errors.
        pressure_warnings: Those of the warnings that concern the pressure alone.
        sources: The histories behind it, for `plot`. `runs` says which runs they belong to.
        file: With `by_chain`, the run file of its one chain.
        chain: With `by_chain`, the number of that chain.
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
    cumulants: dict[int, Estimate] | None = None
    imaginary_cumulants: dict[int, Estimate] | None = None
    doubts: tuple[Doubt, ...] = field(default=(), compare=False)
    sources: Sequence[PointRecord] = field(default=(), compare=False)
    file: str | None = None
    chain: int | None = None
    pressure_warnings: tuple[str, ...] = ()

    @property
    def parameters(self) -> dict[str, object]:
        mixed = (
            {"subset": None} if self.reweighted_from_beta and subsets_of(self.sources)[1:] else {}
        )
        return self.model.parameters() | mixed | {"ensemble": self.ensemble}

    @property
    def place(self) -> dict[str, object]:
        """What tells it from the other rows of a table."""
        return self.parameters | ({"file": self.file, "chain": self.chain} if self.file else {})

    @property
    def runs(self) -> list[dict[str, object]]:
        return runs_of(self.sources)

    def warnings_on(self, *names: str) -> tuple[str, ...]:
        """Those that bear on any of these observables."""
        others = () if "pressure" in names else self.pressure_warnings
        return tuple(warning for warning in self.warnings if warning not in others)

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
            "cumulants": _by_order(self.cumulants),
            "imaginary_cumulants": _by_order(self.imaginary_cumulants),
            "runs": self.runs,
            **{name: self.place[name] for name in ("file", "chain") if self.file},
        }

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def _lines(self) -> Iterator[str]:
        yield heading(as_typed(self.place))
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
            for part, found in (("", self.cumulants), ("Im ", self.imaginary_cumulants)):
                shown = ((n, each) for n, each in (found or {}).items() if not each.is_zero)
                yield from (estimate_line(f"{part}cumulant {n}", each) for n, each in shown)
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


def _by_order(found: Mapping[int, Estimate] | None) -> list[dict[str, object]] | None:
    return None if found is None else [{"order": n, **x.summary()} for n, x in found.items()]


def runs_of(points: Sequence[PointRecord]) -> list[dict[str, object]]:
    """What a paper must say of them: the release, seed, start and warm-up of the chains."""
    counts = Counter(c.origin._replace(number=0) for p in points for c in chains_with(p, "sign"))
    return [
        {name: getattr(origin, name) for name in ("file", "seed", "start", "warmup")}
        | {"chains": count, "versions": list(origin.versions)}
        for origin, count in sorted(counts.items())
    ]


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
    estimates = estimates_of(point, series, partial(_series_again, point))
    result = exact_result(model, model.mu, exact)
    if passages := find_passages(point, result):
        estimates = passages.widened(estimates)
    if result:
        for name in estimates.keys() & SOLVED:
            estimates[name] = estimates[name].against(getattr(result, name))

    tau = slowest_tau(point, estimates)
    samples = None if estimates["sign"].error is None else steps / (2 * tau)
    shares = None if frozen else canonical_shares(point)
    nearby = reweight(shares, mu, exact) if shares else None
    ratios = canonical_ratios(shares) if shares else None
    derivatives = cumulants(shares, exact) if shares else Cumulants(None, None)
    canonical = None if ratios is None else ratios.estimates(result)
    is_slow = exact == "quick" and objection(model, QUICK_COST) and not objection(model)
    warnings = [
        *statistical_warnings(point, series, estimates, tau),
        passages and passages.warning(estimates),
        sector_warning(point, estimates),
        *far_from_exact({ratio_name(b): each for b, each in (canonical or {}).items()}),
        *far_from_exact({f"cumulant {n}": x for n, x in (derivatives.real or {}).items()}),
        *derivatives.warnings,
        _tail_warning(shares),
        _overlap_warning(nearby, mu),
    ]
    notes = [*_partly_measured(point, [*estimates, COLUMN]), *_unresolved(ratios)]
    if is_slow:
        notes.append("the exact result is slow here: `--exact always` adds it")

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
        warnings=tuple(str(warning) for warning in warnings if warning),
        canonical=canonical,
        notes=tuple(notes),
        cumulants=derivatives.real,
        imaginary_cumulants=derivatives.imaginary,
        doubts=tuple(warning for warning in warnings if isinstance(warning, Doubt)),
        sources=[point],
    )


def _series_again(point: PointRecord, name: str) -> Fluctuations:
    return evaluated(name, [having(point, name)], Fluctuations.of_ratio)


def _tail_warning(shares: Shares | None) -> str | None:
    if shares is None or shares.tail_index > 2:
        return None
    effect = "are left out" if shares.tail_index < 2 else "may have errors that are too small"
    return f"results from the canonical weights {effect}, since {why_no_variance(shares.model)}"


def subsets_of(points: Sequence[PointRecord]) -> tuple[str, ...]:
    chains = (chain for point in points for chain in chains_with(point, "sign"))
    return tuple(dict.fromkeys(chain.subset.name for chain in chains))


def _partly_measured(point: PointRecord, names: Iterable[str]) -> Iterator[str]:
    """Merged runs may differ in what they have measured."""
    for name in names:
        if 0 < (steps := sum(chain.steps for chain in chains_with(point, name))) < point.steps:
            what = "canonical weights" if name == COLUMN else name
            yield f"only {steps} of the {point.steps} steps have measured the {what}"


def _unresolved(ratios: Ratios | None) -> Iterator[str]:
    left_out = ratios.left_out if ratios else {}
    for cause in dict.fromkeys(each for each in left_out.values() if each != "variance"):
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
