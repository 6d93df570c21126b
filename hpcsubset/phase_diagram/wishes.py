"""The runs of one scan in beta: which of them a wish for steps goes to, and with which subset."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hpcsubset.analysis.beta.scan import rounded_beta
from hpcsubset.analysis.beta.transition import PeakSearch
from hpcsubset.analysis.observables import columns
from hpcsubset.errors import InputError
from hpcsubset.phase_diagram.settings import Settings
from hpcsubset.physics.model import Model
from hpcsubset.runs.cost import estimated_step
from hpcsubset.sampling.proposals.phase_quenched import usual_visits
from hpcsubset.storage.runs.description import Point, Request
from hpcsubset.storage.runs.run_file import PointRecord

FIRST_STEPS = 100  # of a new chain

_SAME_RUN = 0.6  # widths of the histogram, within which a run that exists will do
_NOISE_POWER = 0.6  # the variance of a step's sign falls as this power of the members
_FIRST_SIGN, _FIRST_TAU = 0.2, 5.0  # assumed before anything is measured
_WARMUP_TAUS = 4
_MOST_GROWTH = 16  # of the members, from one run to the next
_MOST_LEVELS = 30  # of a reflected subset


class Wish(NamedTuple):
    """More steps for a point of the run file, or for a new one."""

    point: Point  # with the steps that it has
    steps: int  # over all its chains
    is_new: bool

    @property
    def step_seconds(self) -> float:
        return estimated_step(self.point).seconds()


class _Noise(NamedTuple):
    """Of a step's sign near one beta."""

    fresh: float  # the variance that is new in each step, for a subset of one member
    slow: float  # what the autocorrelation of the plaquette adds at the usual updates
    members: int  # of the subset with which this was measured

    def variance(self, point: Point) -> float:
        return self.fresh * math.pow(_members(point), -_NOISE_POWER) + self.slow / _pace(point)

    def effort(self, point: Point) -> float:
        return self.variance(point) * estimated_step(point).seconds()


class Runs:
    def __init__(
        self,
        settings: Settings,
        scan: Model,
        records: Sequence[PointRecord] = (),
        search: PeakSearch | None = None,
    ) -> None:
        """`records` are the scan's points in the run file, and `search` is their analysis."""
        self._settings, self.scan, self._records, self._search = settings, scan, records, search
        self._started = [record for record in records if record.steps]
        pools = search.scan.pools() if search else []
        paces = {(r.model.beta, r.model.subset.name): _pace(r.point) for r in records}
        self._taus = {r.beta: r.tau * paces[r.beta, r.subset] for pool in pools for r in pool.runs}
        self._candidates = cache(self._subsets_at)

    def wish(self, beta: float, width: float, steps: int | None) -> Wish:
        """For a run in the range, near this beta. None doubles it. A new one has some anyway."""
        low, high = self._settings.range
        beta = min(max(beta, low), high) if width else beta
        nearest = min(
            (r.model.beta for r in self._records), key=lambda b: abs(b - beta), default=None
        )
        is_at_end = width < math.inf and beta in (low, high) and nearest != beta
        if nearest is not None and abs(nearest - beta) <= _SAME_RUN * width / (1 + is_at_end):
            beta = nearest
        elif beta not in (low, high):
            beta = min(max(rounded_beta(beta, width), low), high)
        there = [record for record in self._records if record.model.beta == beta]
        noise = self._noise(beta)
        smallest, *larger = self._candidates(beta)
        allowed = (each for each in larger if _members(each) <= _MOST_GROWTH * noise.members)
        best = min([smallest, *allowed], key=noise.effort)
        if not there:
            return Wish(best, max(steps or 0, FIRST_STEPS), is_new=True)
        steps = max(sum(each.steps for each in there), FIRST_STEPS) if steps is None else steps
        old = min(map(point_of, there), key=noise.effort)
        is_taken = any(record.model.subset == best.model.subset for record in there)
        gain = noise.effort(old) / noise.effort(best)
        if not is_taken and steps > FIRST_STEPS and gain > 1.2 * (1 + best.options.warmup / steps):
            return Wish(best, steps, is_new=True)
        return Wish(old, steps, is_new=False)

    def least_noise(self, beta: float) -> float:
        """The variance of a step's sign with the subset that would be taken if it were tiny."""
        noise = self._noise(beta)._replace(slow=0.0)
        return noise.variance(min(self._candidates(self._started[0].model.beta), key=noise.effort))

    def _subsets_at(self, beta: float) -> list[Point]:
        """New points with those that can run, from the smallest on. Some make only one sweep."""
        named = self._settings.given["subset"]
        points = [self._settings.point(self.scan, beta, "none" if named == "auto" else named)]
        for levels in range(2, _MOST_LEVELS) if named == "auto" and self.scan.mu.real else ():
            try:
                point = self._settings.point(self.scan, beta, f"reflected:{2**levels}")
            except InputError:
                break
            if _members(point) == _members(points[-1]):
                break
            points.append(point)
        sweep = self.scan.lattice.volume * self.scan.lattice.dimensions
        if not self._settings.given["updates"] and usual_visits(points[0].model) > sweep:
            points += [replace(p, options=replace(p.options, updates=sweep)) for p in points[1:]]
        if "warmup" in self._settings.given:
            return points
        warmup = max(points[0].options.warmup, math.ceil(_WARMUP_TAUS * self._tau(beta)))
        return [replace(each, options=replace(each.options, warmup=warmup)) for each in points]

    def _tau(self, beta: float) -> float:
        return (
            self._taus[min(self._taus, key=lambda b: abs(b - beta))] if self._taus else _FIRST_TAU
        )

    def _noise(self, beta: float) -> _Noise:
        """From the nearest run. Successive steps share the slow part of their signs."""
        usable = [each for each in self._started if max(c.steps for c in each.chains) > 1]
        if not usable:
            return _Noise(0.5, 2 * _FIRST_TAU * _FIRST_SIGN**2, _MOST_GROWTH**2)
        record = min(usable, key=lambda each: (abs(each.model.beta - beta), -each.steps))
        signs = columns(record, "sign")
        fresh = float(np.mean(np.concatenate([np.diff(chain) for chain in signs]) ** 2) / 2)
        square = float(np.concatenate(signs).mean() ** 2 + fresh / record.steps)
        members = _members(point_of(record))
        return _Noise(fresh * members**_NOISE_POWER, 2 * self._tau(beta) * square, members)


def joined(wishes: Iterable[Wish]) -> list[Wish]:
    """The largest for each beta."""
    ordered = sorted(wishes, key=lambda wish: wish.steps)
    return list({wish.point.model.beta: wish for wish in ordered}.values())


def point_of(record: PointRecord) -> Point:
    if not isinstance(record.point, Point):
        raise InputError("the run file has a point that waits for a pilot: finish it with run")
    return record.point


def _members(point: Point) -> int:
    return point.model.subset.most_members


def _pace(point: Request) -> float:
    """Its link updates per step, over the usual ones."""
    return point.options.updates / usual_visits(point.model) or 1
