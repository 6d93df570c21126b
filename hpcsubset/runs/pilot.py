"""`--subset auto`: the subset that reaches a given error soonest. See docs/internals/drawn.md.

A pilot sums each candidate on the same few fields of the phase-quenched ensemble. The choice is
the least variance times the estimated cost of a step, so no clock and no number of ranks enters.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from hpcsubset.analysis.estimates import estimate
from hpcsubset.analysis.observables import OBSERVABLES
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.errors import InputError
from hpcsubset.physics.su3 import Links, Reals, hot_links
from hpcsubset.runs.checks import resolved
from hpcsubset.runs.cost import estimated_step
from hpcsubset.runs.pilot_log import PilotLog
from hpcsubset.sampling.ensembles import PHASE_QUENCHED, SUBSET
from hpcsubset.sampling.generator import new_generator
from hpcsubset.sampling.measurement import STEP_COLUMNS, Sample, columns, measurer
from hpcsubset.sampling.options import USUAL, ChainOptions
from hpcsubset.sampling.proposals.base import Poll, keep_going
from hpcsubset.sampling.proposals.choice import kind_of, make_proposal
from hpcsubset.sampling.proposals.phase_quenched import FEWEST_VISITS, usual_visits
from hpcsubset.storage.runs.description import Point, Request

R = TypeVar("R", bound=Request)

_WARMUP = 20
_SECONDS = 2.0  # by the cost model, within these numbers of fields
_FIELDS = range(24, 301)
# A sum's share is the time of its members over that of the rest of its step. The variance falls
# more slowly than the members grow, so the best share is a few. Only those between these are tried.
_LEAST_SHARE, _MOST_SHARE = 0.05, 8.0
# Where that would be slow, a pilot sums up to the first share, and extrapolates to the second.
_SUMMED_SHARE, _EXTRAPOLATED_SHARE = 1.5, 4.0
_LEAST_GROWTH = 1.3  # of the members from one budget to the next
_RESOLVED = 4  # standard errors from zero, of a sign that the pilot has measured
_LEAST_VARIANCE = 1e-6  # of a goal per field, since some are constant
_LEAST_SLOW_SHARE = 0.03  # of the variance. It keeps the link updates that are nearly free.
_LEAST_SAVING = 0.05  # of the time to a given error, for which the link updates are shortened

_STAND_INS = {"canonical": "number_susceptibility"}  # which follows from the same quark numbers
_NO_MEANS = (0.0,) * len(PHASE_QUENCHED.own_columns)  # they do not depend on the subset


class _Sample(NamedTuple):
    """One candidate on the pilot's fields."""

    point: Point
    members: float  # on average
    ratios: NDArray[np.complex128]  # sigma / abs_mean
    columns: Reals  # a row for each goal, in the same units

    @property
    def has_sign(self) -> bool:
        signs = self.ratios.real
        return bool(signs.sum() > _RESOLVED * np.linalg.norm(signs - signs.mean()))

    @property
    def square(self) -> float:
        """The mean of (Re R)^2. Without a sign, the imaginary part is as good a sample of it."""
        return float(np.mean(self.ratios.real**2 if self.has_sign else abs(self.ratios) ** 2 / 2))


class _Rung(NamedTuple):
    """One budget of a subset that is drawn for each field."""

    point: Point
    members: float  # on average
    share: float


class _Candidate(NamedTuple):
    point: Point
    members: float
    fresh: Reals  # for each goal, the variance of a step, up to a common factor
    square: float  # as for a sample
    slow: Reals | float = 0.0  # what the autocorrelations add, which no subset reduces

    @property
    def efforts(self) -> Reals:
        return (self.fresh + self.slow) * estimated_step(self.point, self.members).seconds()


def goals(point: Request) -> list[str]:
    """The observables that the choice is made for. The sign counts only where it stands alone."""
    model, options = point.model, point.options
    names = {each.observable for each in point.targets} or options.asked
    if not point.targets and options.observables == USUAL:
        names = names - {*USUAL} | {"density"}
    names = {_STAND_INS.get(name, name) for name in names} - (
        {"sign"} if not point.targets else set()
    )
    if "density" in names and not model.mu.real:
        names = names - {"density"} | ({"imaginary_density"} if model.mu else set())
        names = names or {"condensate", "plaquette"} & options.asked
    return sorted(names) or ["sign"]


def choose_subset(
    point: Request,
    isa: str,
    poll: Poll = keep_going,
    *,
    any_ensemble: bool = False,
    log: PilotLog | None = None,
) -> Point:
    """`point` with its subset and engine named, and the reason for them.

    The choice does not depend on the run's seed. With `any_ensemble` it includes the ensemble, and
    with 0 `updates` it may include these. Of several goals, it serves the worst one best.
    """
    strip = _named(
        _with_options(point, ensemble=SUBSET.name) if any_ensemble else point, "full", "strip"
    )
    if any_ensemble:  # the faster one, since it rejects nothing
        point = _with_options(point, ensemble=PHASE_QUENCHED.name)
    names = ("none", "collective", "tslice", "full", "drawn:3")
    fixed = [each for name in names if (each := _named(point, name)) and each.engine != "strip"]
    if not fixed:
        only = strip or _with_subset(point, "none")  # which says why nothing can run
        return replace(only, subset_reason="the only one that the strip engine sums")
    if not point.model.mu.real and fixed[0].model.subset.is_rigid and goals(point) == ["sign"]:
        return replace(fixed[0], subset_reason="since there is no sign problem at this mu")

    pilot = _Pilot(point, fixed[0], isa, poll, log or PilotLog())
    candidates = pilot.candidates([each for each in fixed if not each.model.subset.has_draw])
    plain = candidates[0]
    candidates = list(map(pilot.with_best_updates, candidates))
    least = np.min([each.efforts for each in candidates], axis=0)
    best = min(candidates, key=lambda each: max(each.efforts / least))
    subset, updates = best.point.model.subset, best.point.options.updates

    if strip and pilot.favours_strip(best, estimated_step(strip).seconds()):
        reason = f"on the strip engine, which is cheaper than the sign of {subset}"
        return replace(strip, subset_reason=reason)
    if subset == plain.point.model.subset:
        reason = "since no larger one paid for its members"
    else:
        gain = float(f"{max(plain.efforts / best.efforts):.2g}")
        reason = f"about {gain:,.10g} times as efficient as {plain.point.model.subset}"
    short = f", with {updates} link updates per step" if updates != point.options.updates else ""
    return replace(best.point, subset_reason=f"{reason} in a pilot of {pilot.size} fields{short}")


class _Pilot:
    def __init__(
        self, point: Request, cheapest: Point, isa: str, poll: Poll, log: PilotLog
    ) -> None:
        self._point, self._isa, self._poll, self._log = point, isa, poll, log
        plain = point.model.with_subset("none")
        self._proposal = make_proposal(make_engine(plain, isa=isa), ChainOptions(), poll)
        self._links = hot_links(plain.lattice, self._generator())
        for _ in range(_WARMUP):
            self._move(self._proposal.thermalise)
        overhead = estimated_step(_named(point, "drawn:3") or cheapest, 1).seconds()
        wanted = int(_SECONDS / (2 * _MOST_SHARE * overhead))
        self._is_long = wanted < _FIELDS[0]
        self.size = min(max(wanted, _FIELDS[0]), _FIELDS[-1])
        self._fields = [self._move(self._proposal.move) for _ in range(self.size)]
        self._sign_square = 1.0  # an unbiased estimate of r^2
        names = goals(point)
        self._options = ChainOptions(PHASE_QUENCHED.name, observables=tuple(names))
        self._goals = [OBSERVABLES[name] for name in names]

    def candidates(self, fixed: list[Point]) -> list[_Candidate]:
        """Those of `fixed` that are affordable, and then the budgets of each drawn kind."""
        most = _SUMMED_SHARE if self._is_long else _MOST_SHARE
        singles = [self._sample(p) for p in fixed if p.model.subset.is_rigid or _share(p) <= most]
        ladders = [(self._ladder("drawn", 3), most, 1)]
        if self._point.model.beta:  # or else every link can rotate, which gains more
            ladders.append((self._ladder("reflected", 2), _SUMMED_SHARE, 2))
        climbs = [self._climb(*ladder) for ladder in ladders]

        finest = min([*singles, *(s for climb in climbs for s in climb)], key=lambda s: s.square)
        signs = finest.ratios.real
        self._sign_square = signs.mean() ** 2 - signs.var(ddof=1) / len(signs)
        found = [self._measured(sample, finest) for sample in singles]
        for (rungs, *_), samples in zip(ladders, climbs, strict=True):
            measured = [self._measured(sample, finest) for sample in samples]
            if len(samples) > 2:
                top = samples[-1]
                reach = _LEAST_GROWTH * _share(top.point, top.members)
                reach = reach if top.has_sign else max(reach, _EXTRAPOLATED_SHARE)
                measured = _on_power_law(measured, [r for r in rungs if r.share <= reach])
            found += measured
        taus = [estimate([each]).tau_int or 0.5 for each in self._residuals(finest, finest)]
        slow = np.maximum(2 * np.array(taus) - 1, 0) * self._measured(finest, finest).fresh
        return [each._replace(slow=slow * finest.has_sign) for each in found]

    def _residuals(self, sample: _Sample, finest: _Sample) -> Reals:
        """How each field moves each goal. Where the sign hides a value, it is taken as zero."""
        if not finest.has_sign:
            return np.asarray(
                sample.columns * math.sqrt(sample.square / np.mean(sample.ratios.real**2))
            )
        signs = [
            [
                s.ratios.real if each.is_reweighted else np.ones(len(s.ratios))
                for each in self._goals
            ]
            for s in (sample, finest)
        ]
        values = finest.columns.sum(axis=1) / np.sum(signs[1], axis=1)
        return np.asarray(sample.columns - values[:, None] * signs[0])

    def _measured(self, sample: _Sample, finest: _Sample) -> _Candidate:
        variances = np.mean(self._residuals(sample, finest) ** 2, axis=1)
        fresh = variances + _LEAST_VARIANCE * sample.square
        return _Candidate(sample.point, sample.members, fresh, sample.square)

    def with_best_updates(self, candidate: _Candidate) -> _Candidate:
        """With shorter link updates, if they pay.

        The part r^2 of the mean of R^2 follows the slow changes of the field, so its
        autocorrelation time grows as the moves shrink. The rest is new after any move.
        """
        point, model = candidate.point, candidate.point.model
        options = point.options
        if options.updates or not options.sampled == kind_of(options).preserves == PHASE_QUENCHED:
            return candidate
        usual = usual_visits(model)
        share = min(max(self._sign_square / candidate.square, _LEAST_SLOW_SHARE), 1)
        following = candidate.slow + share * candidate.fresh
        shorter = [
            candidate._replace(
                point=_with_options(point, updates=visits),
                slow=candidate.slow + following * (usual / visits - 1),
            )
            for visits in (usual >> halvings for halvings in range(1, 6))
            if visits >= FEWEST_VISITS
        ]
        best = min(
            shorter, key=lambda each: max(each.efforts / candidate.efforts), default=candidate
        )
        return best if max(best.efforts / candidate.efforts) < 1 - _LEAST_SAVING else candidate

    def favours_strip(self, best: _Candidate, strip_seconds: float) -> bool:
        """Whether the sign of `best` multiplies its variance by more than a strip's step costs."""
        slower = strip_seconds / estimated_step(best.point, best.members).seconds()
        sample = self._sample(best.point)
        # So many fields resolve a sign at which the two are even.
        if (needed := math.ceil(_RESOLVED**2 * slower)) > self.size and not sample.has_sign:
            sample = self._sample(
                best.point, (self._move(self._proposal.move) for _ in range(needed))
            )
        return not sample.has_sign or sample.square > slower * sample.ratios.real.mean() ** 2

    def _ladder(self, kind: str, base: int) -> list[_Rung]:
        """Budgets in powers of `base`, for as long as the draws grow with them."""
        rungs: list[_Rung] = []
        for power in count(1):
            if not (point := _named(self._point, f"{kind}:{base}^{power}")):
                break
            # The same random numbers for each budget, so that only its own effect shows.
            rng, model = new_generator((self.size,)), point.model
            draws = (model.subset.draw(u, model.beta, rng) for u in self._fields[: _FIELDS[0]])
            members = float(np.mean([subset.members for subset in draws]))
            rung = _Rung(point, members, _share(point, members))
            if rung.share > _MOST_SHARE or (rungs and members < _LEAST_GROWTH * rungs[-1].members):
                break
            rungs = [rung] if rung.share < _LEAST_SHARE else [*rungs, rung]
            self._poll()
        return rungs

    def _climb(self, rungs: list[_Rung], reach: float, stride: int) -> list[_Sample]:
        """Samples of some rungs up to this share. A long pilot stops once the phase is gone."""
        samples: list[_Sample] = []
        within = [rung for rung in rungs if rung.share <= reach] or rungs[:1]
        for rung in within[::-stride][::-1]:
            samples.append(last := self._sample(rung.point))
            if self._is_long and last.has_sign and last.square < 1.3 * last.ratios.real.mean() ** 2:
                break
        return samples

    def _sample(self, point: Point, fields: Iterable[Links] = ()) -> _Sample:
        """A goal stands for the column that it mostly rests on, which is its first."""
        model = point.model
        engine, made = (
            make_engine(model, isa=self._isa, needs_abs_mean=True),
            columns(model, self._options),
        )
        measure, extras = measurer(model, self._options, made)
        names = [each.ingredients[0].partition("^")[0] for each in self._goals]
        places = [
            made.index(name if name in made else "sign") - len(STEP_COLUMNS) for name in names
        ]

        def row(links: Links) -> Reals:
            self._poll()
            subset = point.options.draw(model, links, self._generator())
            sums = sum_alone(engine, links, subset, extras)
            found = measure(
                Sample(engine, sum_alone, links, subset, sums, sums.abs_mean, _NO_MEANS)
            )
            ratio = sums.sigma / sums.abs_mean
            return np.array(
                [subset.members, ratio.real, ratio.imag, *(found[k] for k in places)], float
            )

        table = np.transpose(
            [self._log.recall(partial(row, links)) for links in fields or self._fields]
        )
        return _Sample(point, table[0].mean(), table[1] + 1j * table[2], table[3:])

    def _move(self, move: Callable[[Links, np.random.Generator], object]) -> Links:
        tuning = self._proposal.tuning

        def moved() -> Reals:
            self._poll()
            move(links := self._links.copy(), self._generator())
            return np.append(links.view(np.float64), tuning)

        entries, tuning[...] = np.split(self._log.recall(moved), [-len(tuning)])
        self._links = entries.view(np.complex128).reshape(self._links.shape)
        return self._links

    def _generator(self) -> np.random.Generator:
        """One for each entry of the log, so that none depends on what was only recalled."""
        return new_generator(self._point.stream(0, self._log.asked))


def _on_power_law(measured: list[_Candidate], rungs: list[_Rung]) -> list[_Candidate]:
    """Each sample is noisy, and together they follow a power of the members."""
    logs = np.log([(each.members, each.square, *each.fresh) for each in measured])
    slopes, offsets = np.polyfit(logs[:, 0], logs[:, 1:], 1)
    fits = (np.exp(offsets + slopes * math.log(rung.members)) for rung in rungs)
    return [_Candidate(r.point, r.members, x[1:], x[0]) for r, x in zip(rungs, fits, strict=True)]


def _share(point: Point, members: float | None = None) -> float:
    step = estimated_step(point, members)
    return step.shared / step.serial


def _with_options(point: R, **options: Any) -> R:
    return replace(point, options=replace(point.options, **options))


def _with_subset(point: Request, name: str) -> Point:
    return resolved(replace(point, model=point.model.with_subset(name)))


def _named(point: Request, name: str, engine: str | None = None) -> Point | None:
    """None if that cannot run with the point's other settings."""
    if engine and point.engine not in ("auto", engine):
        return None
    with suppress(InputError):
        return _with_subset(replace(point, engine=engine or point.engine), name)
    return None
