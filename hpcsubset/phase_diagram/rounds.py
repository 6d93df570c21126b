"""The next round of a transition job: what every scan wishes for, shared out among the ranks.

No clock enters. So a job that is killed and resumed on the same ranks makes the same runs.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

from hpcsubset.analysis.beta.line import mu_squared
from hpcsubset.analysis.beta.scan import BetaScan, scan_in_beta
from hpcsubset.analysis.beta.transition import PeakSearch
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.display.names import label
from hpcsubset.inputs.model_input import identity
from hpcsubset.phase_diagram.logbook import Entry, Logbook
from hpcsubset.phase_diagram.needs import SURVEY, Judge, Need, first_need
from hpcsubset.phase_diagram.neighbours import Peak, are_neighbours, forecast_for
from hpcsubset.phase_diagram.settings import Settings
from hpcsubset.phase_diagram.wishes import FIRST_STEPS, Runs, Wish, joined, point_of
from hpcsubset.physics.model import Model
from hpcsubset.runs.targets import TargetReport
from hpcsubset.sampling.ensembles import PHASE_QUENCHED
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Point
from hpcsubset.storage.runs.run_file import PointRecord

_PATIENCE = 5000  # steps of a neighbour, after which a scan no longer waits for its peak
_MOST_CHAINS = 512  # in one round; further ranks share the sums
_UNEVEN = 1.25  # a chain is split if it would take so much longer than the round


class Round(NamedTuple):
    points: tuple[Point, ...]  # all of the run file, with their new goals
    logbook: Logbook


@dataclass
class Scan:
    """One lattice, mass and mu, with its points in the run file."""

    model: Model
    records: list[PointRecord]

    @cached_property
    def search(self) -> PeakSearch:
        unstarted = PointRecord(Point(self.model, options=ChainOptions(PHASE_QUENCHED.name)), ())
        return PeakSearch(BetaScan(self.records or [unstarted]))

    @property
    def steps(self) -> int:
        return sum(record.steps for record in self.records)

    @property
    def label(self) -> str:
        return label({n: x for n, x in self.model.parameters().items() if n != "subset"})


class Planner:
    """On rank 0. It analyses a scan again only if that has new steps."""

    def __init__(self, settings: Settings, ranks: int) -> None:
        self._settings, self._ranks = settings, ranks
        self.scans = [Scan(model, []) for model in settings.scans]
        self._points: list[Point] = []

    def take(self, records: Sequence[PointRecord]) -> None:
        """The points of the run file. What a round has left undone is no longer a goal."""
        records = [_without_goal(record) for record in records]
        self._points = list(map(point_of, records))
        own: dict[Hashable, list[PointRecord]] = defaultdict(list)
        for record in records:
            own[scan_in_beta(record.model)].append(record)
        for number, old in enumerate(self.scans):
            new = Scan(old.model, own[scan_in_beta(old.model)])
            if (len(new.records), new.steps) != (len(old.records), old.steps):
                self.scans[number] = new

    def needs(self, earlier: Logbook | None) -> list[Need]:
        """From the smallest mu on, so that each scan can use what those before it have found."""
        promises = {each.scan: each.promised_steps for each in (earlier.entries if earlier else ())}
        found: dict[Model, Peak] = {}
        needs: dict[Model, Need] = {}
        for scan in sorted(self.scans, key=lambda each: (not each.steps, abs(each.model.mu))):
            forecast = forecast_for(scan.model, found)
            if scan.steps and scan.search.slopes:
                runs = Runs(self._settings, scan.model, scan.records, scan.search)
                need = Judge(self._settings, scan.search, runs).need(
                    promises.get(scan.label), forecast
                )
            else:
                need = first_need(
                    self._settings, Runs(self._settings, scan.model, scan.records), forecast
                )
                if self._must_wait(scan, needs):
                    need = need._replace(is_waiting=True, remark="waiting for a smaller mu")
            needs[scan.model] = need
            if need.peak:
                found[scan.model] = need.peak
        return [needs[scan.model] for scan in self.scans]

    def next_round(self, earlier: Logbook | None) -> Round:
        needs = self.needs(earlier)
        wishes = _fair([joined(() if need.is_waiting else need.wishes) for need in needs], needs)
        points = {identity(point.model): point for point in self._points}
        for scan, goals in zip(self.scans, self._shared_out(wishes), strict=True):
            for goal in self._within_limit(scan, goals):
                point = _free_twin(goal, points, self._settings) if goal.is_new else goal.point
                length = math.ceil(goal.steps / point.chains)
                points[identity(point.model)] = replace(
                    point, steps=length + (not goal.is_new) * point.steps
                )
        before = {each.scan: each for each in (earlier.entries if earlier else ())}
        entries = tuple(
            self._entry(number, need, sum(wish.steps for wish in wishes[number]), before)
            for number, need in enumerate(needs)
        )
        logbook = Logbook(self._settings.stored(), self._ranks, entries, not any(wishes))
        return Round(tuple(points.values()), logbook)

    def report(self, number: int, need: Need) -> TargetReport:
        scan, target = self.scans[number], self._settings.target
        beta_c = need.peak.beta_c if need.peak else Estimate()
        asked = number, target.observable, target.size, target.relative, beta_c.value, beta_c.error
        state = beta_c.value is not None, not need.remark, need.remark
        return TargetReport(*asked, *state, scan.steps, self._settings.place(scan.model))

    def _entry(self, number: int, need: Need, steps: int, before: dict[str, Entry]) -> Entry:
        scan = self.scans[number]
        promised = before[scan.label].promised_steps if scan.label in before else None
        if need.wishes:
            promised = scan.steps + steps if need.is_last else None
        expected = scan.steps + (math.ceil(max(need.more_steps, steps)) if need.wishes else 0)
        return Entry(scan.label, self.report(number, need), expected, promised)

    def _must_wait(self, scan: Scan, needs: dict[Model, Need]) -> bool:
        """For a smaller mu that is still looking for its peak, unless ranks would be idle."""
        own = mu_squared(scan.model)
        others = [each for each in self.scans if are_neighbours(scan.model, each.model)]
        first = min((scan, *others), key=lambda each: (not each.steps, abs(each.model.mu)))
        return self._ranks <= 2 * SURVEY and any(
            need.wishes and not need.peak and other.steps < _PATIENCE
            for other in others
            if (need := needs.get(other.model))
            if other is first or 0 <= mu_squared(other.model) / (own or math.nan) <= 1
        )

    def _shared_out(self, wishes: Sequence[list[Wish]]) -> list[list[Wish]]:
        """With further chains where ranks would be idle. Their runs lie beside the wished ones."""
        flat = [(number, wish) for number, own in enumerate(wishes) for wish in own]
        chains = [wish.point.chains for _, wish in flat]
        ranks = min(self._ranks, _MOST_CHAINS)
        even = sum(_seconds(wish) for _, wish in flat) / ranks
        burdens = [(-_seconds(wish) / wish.point.chains, k) for k, (_, wish) in enumerate(flat)]
        heapq.heapify(burdens)
        while burdens:
            seconds, k = heapq.heappop(burdens)
            wish = flat[k][1]
            is_long = wish.steps / (chains[k] + 1) > 2 * max(wish.point.options.warmup, FIRST_STEPS)
            if sum(chains) < ranks or (is_long and -seconds > _UNEVEN * even):
                chains[k] += 1
                heapq.heappush(burdens, (-_seconds(wish) / chains[k], k))
        goals: list[tuple[int, Wish]] = []
        for (number, wish), count_ in zip(flat, chains, strict=True):
            goals += ((number, each) for each in _split(wish, count_))
        if goals and sum(chains) <= ranks:  # each chain has a rank, so the shorter ones may grow
            longest = max(_seconds(each) / each.point.chains for _, each in goals)
            goals = [(number, _lasting(each, longest)) for number, each in goals]
        return [[each for n, each in goals if n == number] for number in range(len(wishes))]

    def _within_limit(self, scan: Scan, goals: list[Wish]) -> Iterable[Wish]:
        room = self._settings.given.get("steps", math.inf) - scan.steps
        if (wanted := sum(goal.steps for goal in goals)) <= room:
            return goals
        return [goal._replace(steps=math.ceil(goal.steps * room / wanted)) for goal in goals]


def _without_goal(record: PointRecord) -> PointRecord:
    """A new chain keeps its first steps, so that no warm-up is lost."""
    steps = max(*(chain.steps for chain in record.chains), min(record.point.steps, FIRST_STEPS))
    return replace(record, point=replace(record.point, steps=steps))


def _seconds(wish: Wish) -> float:
    warmup = wish.point.chains * wish.point.options.warmup if wish.is_new else 0
    return (wish.steps + warmup) * wish.step_seconds


def _fair(wishes: Sequence[list[Wish]], needs: Sequence[Need]) -> list[list[Wish]]:
    """A scan without a peak gets at most twice the time of any other, so it starves none."""
    seconds = [sum(map(_seconds, own)) for own in wishes]
    most = 2 * min(filter(None, seconds), default=0)
    return [
        own
        if need.peak or time <= most
        else [w._replace(steps=max(int(w.steps * most / time), FIRST_STEPS)) for w in own]
        for own, need, time in zip(wishes, needs, seconds, strict=True)
    ]


def _split(wish: Wish, chains: int) -> list[Wish]:
    """Into so many chains. Those of a point are equally long, so further ones are a new point."""
    old = 0 if wish.is_new else wish.point.chains
    if chains == old:
        return [wish]
    warmup = wish.point.options.warmup
    length = max(math.ceil((wish.steps - old * warmup) / chains), FIRST_STEPS)
    new = Wish(replace(wish.point, chains=chains - old), length * (chains - old), is_new=True)
    return [wish._replace(steps=(length + warmup) * old), new] if old else [new]


def _lasting(wish: Wish, seconds: float) -> Wish:
    """With as many steps as its chains make in this time."""
    spare = (seconds * wish.point.chains - _seconds(wish)) / wish.step_seconds
    return wish._replace(steps=wish.steps + max(int(spare), 0))


def _free_twin(wish: Wish, points: dict[tuple[object, ...], Point], settings: Settings) -> Point:
    """The point itself if the run file lacks it, or else one at nearly the same beta."""
    model, (low, high) = wish.point.model, settings.range
    step = 10.0 ** math.floor(math.log10((high - low) / 4000))
    way = -1 if model.beta > (low + high) / 2 else 1
    twins = (replace(model, beta=round(model.beta + way * k * step, 12)) for k in count())
    return replace(wish.point, model=next(each for each in twins if identity(each) not in points))
