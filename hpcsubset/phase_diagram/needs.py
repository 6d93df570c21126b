"""What one scan in beta needs next, judged from its runs. docs/internals/stopping.md has the rules.

A scan first finds its peak with short runs. Then it adds steps where they cut the error of beta_c
most for their cost. As in runs/stopping_rule.py, it ends only at a length that an earlier round has
predicted, or if its error is below the target by twice its own uncertainty.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from hpcsubset.analysis.beta.peak import NOISE, Maximum, Place, Slope
from hpcsubset.analysis.beta.pool import Pool
from hpcsubset.analysis.beta.scan import crossing_beta, width_at
from hpcsubset.analysis.beta.transition import FEWEST_PASSAGES, PeakSearch
from hpcsubset.analysis.estimates import Estimate, Fluctuations
from hpcsubset.analysis.warnings import FEWEST_SAMPLES, RESOLVED, is_resolved
from hpcsubset.phase_diagram.neighbours import Forecast, Peak
from hpcsubset.phase_diagram.settings import Settings
from hpcsubset.phase_diagram.wishes import FIRST_STEPS, Runs, Wish, joined
from hpcsubset.runs.targets import allowed_error
from hpcsubset.text import span

SURVEY = 7  # runs across the whole range
MOST_STEPS_WITHOUT_PEAK = 1_000_000

_FLANK = 1.2  # the distance of the runs beside the peak, in widths of the histogram
_LEAST_GROWTH, _GROWTH_IN_DOUBT, _MOST_GROWTH = 1.1, 1.5, 2.5  # of the steps, in one round


class Need(NamedTuple):
    wishes: Sequence[Wish]  # none if the scan has ended
    remark: str  # what is missing, or "" if the target is reached
    more_steps: float = 0.0  # until the end: as predicted, or at least
    peak: Peak | None = None
    is_last: bool = False  # whether the wishes are predicted to reach the target
    is_waiting: bool = False  # whether they are put off, until a neighbour has found its peak


def first_need(settings: Settings, runs: Runs, forecast: Forecast) -> Need:
    """Of a scan without a step: runs around where its neighbours point to, or else a survey."""
    if forecast.beta is None:
        wishes = list(_survey(settings, runs))
    else:
        betas = (forecast.beta + side * 1.5 * _FLANK * forecast.width for side in (-1, 0, 1))
        wishes = [runs.wish(beta, forecast.width, FIRST_STEPS) for beta in betas]
    return Need(wishes, "looking for the peak", (SURVEY + FEWEST_PASSAGES / 2) * FIRST_STEPS)


def _survey(settings: Settings, runs: Runs) -> Iterator[Wish]:
    """Those of its runs that are missing."""
    betas, spacing = np.linspace(*settings.range, SURVEY, retstep=True)
    wishes = (runs.wish(beta, float(spacing), 0) for beta in betas.tolist())
    return (wish for wish in wishes if wish.steps)


class _Flank(NamedTuple):
    """The open side of a maximum that falls off on the other."""

    pool: Pool
    fall: Fluctuations  # the drop or the descent that is easiest to resolve
    growth: float  # of its precision, until it is resolved if the peak is symmetric


class Judge:
    """Of a scan that has steps."""

    def __init__(self, settings: Settings, search: PeakSearch, runs: Runs) -> None:
        self._settings, self._search, self._runs = settings, search, runs
        self._steps = search.scan.steps

    def need(self, promised_steps: int | None, forecast: Forecast) -> Need:
        search, limit = self._search, self._settings.given.get("steps")
        if search.slope and search.beta_c:
            was_predicted = promised_steps is not None and promised_steps <= self._steps
            need = self._refining(search.slope, search.beta_c, was_predicted)
            if need.wishes and limit and self._steps >= limit:
                remark = f"--steps {limit} ended the scan, and {need.remark}: raise it"
                return need._replace(wishes=(), remark=remark)
            return need
        if search.slope and search.maximum and (why := self._outside(search.slope, search.maximum)):
            return Need((), why)
        more = max(self._steps_for_sign(forecast) - self._steps, FIRST_STEPS)
        flank = self._open_flank()
        wishes = joined(self._searching(flank))
        if flank and flank.growth > _GROWTH_IN_DOUBT:
            needed = self._spread(*flank)
            remark = f"unresolved on one side, and it needs about {_cost(needed)}"
        else:
            beta = search.maximum.beta if search.maximum else search.scan.betas[-1]
            needed = max([self._runs.wish(beta, math.inf, math.ceil(more))], wishes, key=_steps)
            remark = f"unresolved, and it needs at least {_cost(needed)}"
        if self._steps + more > (limit := limit or MOST_STEPS_WITHOUT_PEAK):
            return Need((), f"{remark}: raise --steps from {limit} to go on", _steps(needed))
        return Need(wishes, remark, _steps(needed))

    def _refining(self, slope: Slope, series: Fluctuations, was_predicted: bool) -> Need:
        pool, beta, beta_c = slope.pool, series.value, series.estimate()
        peak = Peak(beta_c, _full_width(slope, beta), _place_near(slope, beta).sign)
        excess = (beta_c.statistical / allowed_error(self._settings.target, beta)) ** 2
        passages = max(pool.passages(beta), 1)

        def growth(margin: float) -> float:
            """For an error that is so many of its own uncertainties below the target."""
            uncertainty = 1 / math.sqrt(max(passages * max(excess, 1), FEWEST_PASSAGES))
            return excess * (1 + margin * uncertainty) ** 2

        def wishes(error: float, crossing: float) -> list[Wish]:
            """For these factors on the precision and on the passages."""
            found = self._spread(pool, series, error) if error > 1 else []
            if crossing > 1:
                steps = (crossing - 1) * max(sum(_steps_near(pool)), FIRST_STEPS)
                found.append(self._runs.wish(crossing_beta(pool), peak.width, math.ceil(steps)))
            return found

        # A doubt cannot matter any more once the error is half the target.
        is_in_doubt = excess > 1 / 4 and any(self._search.scan.doubts(series))
        is_precise = growth(0 if was_predicted else 2) <= 1 and not is_in_doubt
        if is_precise and passages >= FEWEST_PASSAGES:
            return Need((), "", peak=peak)
        least = _GROWTH_IN_DOUBT if is_in_doubt else _LEAST_GROWTH
        wanted = (
            1 if is_precise else max(growth(1), least),
            1 if passages >= FEWEST_PASSAGES else _LEAST_GROWTH * FEWEST_PASSAGES / passages,
        )
        now = [x if x <= _MOST_GROWTH else min(x / 2, _MOST_GROWTH) for x in wanted]
        more = wishes(*wanted)
        around = self._around(beta, peak.width, 0)
        remark, is_last = f"it needs about {_cost(more)}", now[0] == wanted[0]
        return Need([*wishes(*now), *around], remark, _steps(more), peak, is_last)

    def _searching(self, flank: _Flank | None) -> Iterator[Wish]:
        search, runs = self._search, self._runs
        slope, top = search.slope, search.maximum
        if self._steps >= SURVEY * FIRST_STEPS:  # the neighbours have misled it, if any
            yield from _survey(self._settings, runs)
        if gap := search.steeper_gap:
            yield runs.wish(sum(gap) / 2, (gap[1] - gap[0]) / 2, None)
        elif not (slope and top):  # the sign is larger above the transition
            last = search.scan.betas[-1]
            width = width_at(search.scan.pools()[-1], last)
            yield runs.wish(last + _FLANK * width, width, None)
        else:
            width = _full_width(slope, top.beta)
            beta = top.beta + top.edge * _FLANK * width
            if top.edge and (missing := list(self._around(beta, width, 0))):
                yield from missing
                return
            yield from self._around(beta, width, 0 if flank else None)
            if flank:
                growth = min(max(flank.growth / 2, _GROWTH_IN_DOUBT), 2)
                yield from self._spread(flank.pool, flank.fall, growth)
            else:
                yield from self._spread(slope.pool, slope.fluctuations(top.beta, 1), 2)
            yield from (runs.wish(*rival, None) for rival in self._rivals(top))
            for place in slope.places:  # the full theory may need the plaquettes of another beta
                if place.lacking and abs(place.beta - beta) < _FLANK * width:
                    yield runs.wish(beta + place.lacking * 2.5 * _FLANK * width, width, None)

    def _open_flank(self) -> _Flank | None:
        slope, top = self._search.slope, self._search.maximum
        if not (slope and top) or top.edge or len(top.open_sides) != 1 or self._search.steeper_gap:
            return None
        height, reach = slope.fluctuations(top.beta), 2 * _FLANK * _full_width(slope, top.beta)
        flanks = []
        for beta in (place.beta for place in slope.places if not place.lacking):
            if 0 < top.open_sides[0] * (beta - top.beta) < reach:
                mirror = 2 * top.beta - beta
                for fall, size in (
                    (slope.drop(height, beta), height.value - slope.derivative(mirror, 0)),
                    (slope.fluctuations(beta, 1), abs(slope.derivative(mirror, 1))),
                ):
                    if size > 0 and (error := fall.estimate().error):
                        flanks.append(_Flank(slope.pool, fall, (RESOLVED * error / size) ** 2))
        return min(flanks, key=lambda flank: flank.growth, default=None)

    def _around(self, beta: float, width: float, steps: int | None) -> Iterator[Wish]:
        """The runs at a peak and on both sides. With 0 steps, only those that are missing."""
        wishes = (
            self._runs.wish(beta + side * _FLANK * width, width, steps) for side in (0, -1, 1)
        )
        return (wish for wish in wishes if wish.steps)

    def _rivals(self, top: Maximum) -> Iterator[tuple[float, float]]:
        """The places, with their widths, at which the susceptibility may be higher still.

        Where the sign or a missing run hides it, that of the sampled weight stands in for it.
        """
        count, (low, high) = self._runs.scan.lattice.plaquette_count, self._settings.range
        highest = [(beta, width, x + NOISE * dx) for beta, width, x, dx in self._heights()]
        for slope in self._search.slopes:
            width = width_at(slope.pool, beta := min(max(crossing_beta(slope.pool), low), high))
            if not _place_near(slope, beta).is_usable:
                highest.append((beta, width, 1 / (count * width**2)))
        for beta, width, height in highest:
            if height > (top.height.value or 0) and abs(beta - top.beta) > 2 * width:
                yield beta, width

    def _heights(self) -> Iterator[tuple[float, float, float, float]]:
        """Within the range and the runs: beta, the width, and the susceptibility with its error."""
        low, high = self._settings.range
        for slope in self._search.slopes:
            pool = slope.pool
            for number, height in slope.heights.items():
                beta = slope.places[number].beta
                if height.error and max(pool.betas[0], low) <= beta <= min(pool.betas[-1], high):
                    yield beta, width_at(pool, beta), height.value or 0, height.error

    def _outside(self, slope: Slope, top: Maximum) -> str:
        """The remark if the susceptibility is known to be largest at an end of the range."""
        low, high = self._settings.range
        end = low if top.edge < 0 else high
        is_at_end = top.edge and top.edge * (end - top.beta) < width_at(slope.pool, top.beta) / 2
        if not is_at_end or slope.pool.effective_samples(top.beta) < FEWEST_SAMPLES:
            return ""
        value, error = top.height.value or 0, top.height.error or math.inf
        drops = (
            Estimate(max(value - x, 0), math.hypot(error, dx)) for *_, x, dx in self._heights()
        )
        if any(self._rivals(top)) or any(_survey(self._settings, self._runs)):
            return ""
        if self._search.steeper_gap or not any(map(is_resolved, drops)):
            return ""
        wider = sorted([end + top.edge * (high - low), low + high - end])
        return (
            f"no peak between beta = {low:g} and {high:g}: the susceptibility is largest at "
            f"{end:g}, so resume with a wider range, such as --beta {wider[0]:g}:{wider[1]:g}"
        )

    def _spread(self, pool: Pool, series: Fluctuations, growth: float) -> list[Wish]:
        """The steps that divide its variance by `growth` at the least cost: Neyman's allocation."""
        parts, counts = Counter[float](), Counter[float]()
        for run, variance in zip(pool.runs, pool.variance_by_run(series), strict=True):
            parts[run.beta] += variance
            counts[run.beta] += run.steps
        betas = [beta for beta in parts if parts[beta] > 1e-6 * parts.total()]
        variances, steps = (np.array([each[beta] for beta in betas]) for each in (parts, counts))
        if not betas:
            return []
        seconds = [self._runs.wish(beta, 0, counts[beta]).step_seconds for beta in betas]
        gains = np.sqrt(variances / (steps * seconds))
        gains /= gains.max()

        def surplus(scale: float) -> float:
            return float(variances @ (1 / np.maximum(scale * gains, 1) - 1 / growth))

        extras = np.ceil(steps * (brentq(surplus, 1, 2 * growth / gains.min()) * gains - 1))
        pairs = zip(betas, extras, strict=True)
        return [self._runs.wish(beta, 0, int(extra)) for beta, extra in pairs if extra > 0]

    def _steps_for_sign(self, forecast: Forecast) -> float:
        """A lower bound. The error of beta_c, in widths, is at least the sign's relative error."""
        search = self._search
        slope = search.slope or search.slopes[-1]
        beta = search.maximum.beta if search.maximum else float(slope.pool.betas[-1])
        width = width_at(slope.pool, beta)
        precision = min(allowed_error(self._settings.target, beta) / width, 1 / 3)
        flank = _place_near(slope, beta - width).sign
        if not (flank.value and flank.error and precision):
            return 0.0
        largest = min(abs(flank.value) + NOISE * flank.error, forecast.largest_sign)
        return self._runs.least_noise(beta - width) / (precision * largest) ** 2


def _steps(wishes: Sequence[Wish]) -> int:
    return sum(wish.steps for wish in wishes)


def _cost(wishes: Sequence[Wish]) -> str:
    steps = float(f"{_steps(wishes):.2g}")
    seconds = sum(wish.steps * wish.step_seconds for wish in wishes)
    return f"{steps:.6g} more steps, or roughly {span(seconds)} of one core"


def _full_width(slope: Slope, beta: float) -> float:
    """As `width_at`. The full theory may have a wider histogram than the sampled one."""
    count, sampled = slope.pool.points[0].model.lattice.plaquette_count, width_at(slope.pool, beta)
    return max(1 / math.sqrt(max(count * slope.derivative(beta, 0), sampled**-2)), sampled / 2)


def _place_near(slope: Slope, beta: float) -> Place:
    return min(slope.places, key=lambda place: abs(place.beta - beta))


def _steps_near(pool: Pool) -> Iterator[int]:
    """Of the runs that can have made the passages."""
    centre = crossing_beta(pool)
    reach = _FLANK * width_at(pool, centre)
    return (run.steps for run in pool.runs if abs(run.beta - centre) < reach)
