"""The scans in beta among a set of points, and the observables between their betas."""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hpcsubset.analysis.beta.pool import Pool, connected
from hpcsubset.analysis.estimates import Estimate, Fluctuations
from hpcsubset.analysis.observables import (
    IMAGINARY_PARTS,
    OBSERVABLES,
    acceptance,
    by_chain,
    chains_with,
    evaluated,
    having,
    step_plaquettes,
)
from hpcsubset.analysis.point import PointAnalysis, as_typed, subsets_of
from hpcsubset.analysis.warnings import FEWEST_SAMPLES, is_resolved, sampling_doubts, vanishing_sign
from hpcsubset.errors import InputError
from hpcsubset.inputs.model_input import physics
from hpcsubset.physics.model import Model
from hpcsubset.physics.subset_names import KEEP_ACTION
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord
from hpcsubset.text import heading

_MATTERS = 0.1  # the share of a variance from which a run's doubts are those of the result


def scan_in_beta(model: Model) -> Hashable:
    """The same for models whose physics differs in beta alone."""
    return physics(replace(model, beta=0.0))


def rounded_beta(beta: float, width: float) -> float:
    """With no more digits than it takes to place a run whose histogram spans this much of beta."""
    return round(beta, 1 - math.floor(math.log10(2 * width))) + 0.0


class BetaScan:
    """Points that differ in beta, and whose chains sample one weight apart from that."""

    def __init__(self, records: Sequence[PointRecord], warnings: Sequence[str] = ()) -> None:
        """`warnings` are those of the files."""
        chains = [(record, chain) for record in records for chain in chains_with(record, "sign")]
        kept = {id(chain) for record, chain in chains if not _objection(record.model, chain)}
        points = (replace(r, chains=tuple(c for c in r.chains if id(c) in kept)) for r in records)
        self.points = sorted((p for p in points if p.chains), key=lambda each: each.model.beta)
        self.model, self.ensemble = (self.points or records)[0].model, records[0].ensemble.name
        self.betas = tuple(dict.fromkeys(point.model.beta for point in self.points))
        self.subsets = subsets_of(self.points)
        self._first_subset = (*self.subsets, self.model.subset.name)[0]
        left_out = [(r.model, why) for r, c in chains if (why := _objection(r.model, c))]
        self.refusal = left_out[0][1] if left_out and not self.points else ""
        lines = (f"the run at beta = {model.beta:g} is left out: {why}" for model, why in left_out)
        of_files = (re.sub("(?<=is unfinished), with .*", "", line) for line in warnings)
        self.warnings = tuple(dict.fromkeys([*of_files, *lines]))
        self._pools: dict[frozenset[int], list[Pool]] = {}
        self._signs: dict[float, Estimate] = {}
        self._doubts: dict[int, list[str]] = {}

    @property
    def parameters(self) -> dict[str, object]:
        """Without beta, and without a subset if the runs have several."""
        subset = None if len(self.subsets) > 1 else self._first_subset
        shared = self.model.parameters() | {"subset": subset, "ensemble": self.ensemble}
        return {name: value for name, value in shared.items() if name != "beta"}

    @cached_property
    def steps(self) -> int:
        return sum(point.steps for point in self.points)

    def pools(self, name: str = "plaquette") -> list[Pool]:
        """Of the chains that have measured this observable."""
        points = [each for point in self.points if (each := having(point, name)).chains]
        chains = frozenset(id(chain) for point in points for chain in point.chains)
        if chains not in self._pools:
            self._pools[chains] = connected(points) if points else []
        return self._pools[chains]

    def pool_at(self, beta: float, name: str = "plaquette") -> tuple[Pool | None, str]:
        """The pool that covers this beta, or else what to run."""
        pools = self.pools(name)
        if not pools:
            return None, "no step has been measured yet"
        pools = sorted(pools, key=lambda pool: _distance(pool, beta))[:2]
        sides = []
        for pool in pools:
            sides.append(pool.lacking(beta, with_sign=False))
            if not sides[-1] and (side := pool.lacking(beta, with_sign=True)):
                sides[-1] = side * is_resolved(sign_at(pool, beta).estimate())
            if not sides[-1]:
                return pool, ""
        nearest = pools[0]
        if _distance(nearest, beta):
            return None, f"add a run at beta = {beta:g}"
        further = next_beta(nearest, sides[0])
        return None, f"add steps, or a run at beta = {further:g}"

    def estimate(self, name: str, beta: float) -> Estimate:
        """Of one observable. It has no value outside the overlap."""
        pool, _ = self.pool_at(beta, name)
        if pool is None or not OBSERVABLES[name].is_of_step:
            return Estimate()
        series = partial(evaluated, name, pool.points, pool.ratio_at(beta))
        return series().estimate(series)

    def resolved(self, name: str, beta: float) -> Estimate:
        """The same, but without a value where the sign is compatible with zero."""
        if beta not in self._signs:
            self._signs[beta] = self.estimate("sign", beta)
        return self.estimate(name, beta) if is_resolved(self._signs[beta]) else Estimate()

    def reweighted(self, beta: float) -> PointAnalysis:
        names = [name for name in OBSERVABLES if self.pools(name) or name == "sign"]
        names = [name for name in names if self.model.mu.imag or name not in IMAGINARY_PARTS]
        estimates = {name: self.estimate(name, beta) for name in names}
        pool, remedy = self.pool_at(beta)
        samples = pool.effective_samples(beta) if pool else None
        if pool and samples:
            plaquette = evaluated("plaquette", pool.points, pool.ratio_at(beta))
            warnings = [*vanishing_sign(estimates["sign"]), *self.doubts(plaquette)]
            if samples < FEWEST_SAMPLES:
                warnings.append(
                    f"too short to trust the errors, which rest on {samples:.0f} independent "
                    f"samples and need {FEWEST_SAMPLES}: add steps"
                )
        else:
            warnings = [f"no values, since the runs do not overlap with this beta: {remedy}"]
        chains = [chain for point in self.points for chain in point.chains]
        shares = [acceptance(replace(p, chains=(c,))) or 0 for p in self.points for c in p.chains]
        return PointAnalysis(
            model=replace(self.model, beta=beta).with_subset(self._first_subset),
            ensemble=self.ensemble,
            chains=len(chains),
            steps=self.steps,
            effective_samples=samples,
            acceptance=float(np.dot(shares, [c.steps for c in chains]) / (self.steps or 1)),
            negative_weights=sum(int((chain.history["sign"] < 0).sum()) for chain in chains),
            sign_lower_bound=None,
            passages=None,
            observables=estimates,
            neighbours=None,
            warnings=(*self.warnings, *warnings),
            notes=tuple(self._without_value(estimates, beta)) if pool else (),
            reweighted_from_beta=self.betas,
            sources=self.points,
        )

    def doubts(self, result: Fluctuations) -> Iterator[str]:
        """About the runs that make much of this result's error."""
        if not result.has_error:
            return
        errors = {point: error for point, (error, _) in result.errors_by_point().items()}
        total = math.hypot(*errors.values())
        for number, point in enumerate(self.points):
            if errors.get(next(iter(by_chain(point, "sign"))).point, 0) > _MATTERS**0.5 * total:
                if number not in self._doubts:
                    self._doubts[number] = sampling_doubts(_with_plain_plaquette(point))
                yield from (f"at beta = {point.model.beta:g}, {x}" for x in self._doubts[number])

    def _without_value(self, estimates: dict[str, Estimate], beta: float) -> Iterator[str]:
        for name in estimates:
            if not OBSERVABLES[name].is_of_step:
                yield f"the {name} is measured during the link updates, and cannot be reweighted"
            elif estimates[name].value is None and (remedy := self.pool_at(beta, name)[1]):
                yield f"the runs that have measured the {name} do not reach this beta: {remedy}"


def find_beta_scans(merged: Sequence[tuple[PointRecord, Sequence[str]]]) -> list[BetaScan]:
    """From points with the warnings of their files. Only subsets that keep the action will do."""
    groups: dict[Hashable, list[tuple[PointRecord, Sequence[str]]]] = defaultdict(list)
    for record, warnings in merged:
        sampled = record.ensemble.distribution(record.model.subset)
        groups[scan_in_beta(record.model), sampled].append((record, warnings))
    return [
        BetaScan([record for record, _ in group], [line for _, lines in group for line in lines])
        for group in groups.values()
    ]


def require_reweightable(scans: Sequence[BetaScan]) -> None:
    for scan in scans:
        if scan.refusal:
            place = {name: scan.parameters[name] for name in ("lattice", "mu", "mass")}
            others = ", or leave these runs out with --select" if len(scans) > 1 else ""
            raise InputError(
                f"cannot reweight {heading(as_typed(place))} in beta: {scan.refusal}{others}"
            )


def sign_at(pool: Pool, beta: float) -> Fluctuations:
    return pool.ratio_at(beta)(pool.signs, None)


def width_at(pool: Pool, beta: float) -> float:
    """The change of beta that shifts the sampled histogram by one standard deviation."""
    shares = pool.weights(beta) * pool.step_sums
    variance = shares @ (pool.energies - shares @ pool.energies) ** 2
    return float(1 / math.sqrt(max(variance, 1)))


def crossing_beta(pool: Pool) -> float:
    """Where the chains pass most easily between the phases: the sampled histogram is widest."""
    betas = np.linspace(pool.betas[0], pool.betas[-1], 8 * len(pool.betas)).tolist()
    best: float = min(betas, key=lambda beta: width_at(pool, beta))
    return rounded_beta(best, width_at(pool, best))


def next_beta(pool: Pool, side: int) -> float:
    """Where a further run would extend the pool downwards (-1) or upwards (+1)."""
    last = float(pool.betas[0 if side < 0 else -1])
    return rounded_beta(last + side * (width := width_at(pool, last)), width)


def _distance(pool: Pool, beta: float) -> float:
    return float(max(pool.betas[0] - beta, beta - pool.betas[-1], 0))


def _objection(model: Model, chain: ChainRecord) -> str:
    if not model.lattice.plaquette_count:
        return "a lattice of one dimension has no plaquettes, so nothing depends on beta"
    if not chain.subset.keeps_action:
        return f"the members of the subset {chain.subset} differ in their action: {KEEP_ACTION}"
    if "plaquette" not in chain.history:
        return "the plaquette was not measured"
    if not np.isfinite(step_plaquettes(chain.history["sign"], chain.history["plaquette"])).all():
        return "its plaquette holds NaN or infinity"
    return ""


def _with_plain_plaquette(point: PointRecord) -> PointRecord:
    """With the plaquette of the sampled ensemble as its one observable. No sign hides its drift."""
    chains = []
    for chain in point.chains:
        history = {name: chain.history[name] for name in ("step", "accepted")}
        history["plaquette"] = step_plaquettes(chain.history["sign"], chain.history["plaquette"])
        chains.append(replace(chain, history=history | {"sign": np.ones(chain.steps)}))
    return replace(point, chains=tuple(chains))
