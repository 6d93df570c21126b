"""The stopping rule: when a point has been sampled enough.

A point is tested when all its chains have a set number of steps, and each test sets the number
for the next from the histories alone. So clocks, ranks and resumes do not change where it ends.

An estimated error fluctuates, and to stop the first time that it dips below the target would make
error bars too small. So a test passes only at a length that an earlier test has predicted, as in
a two-stage design, or if the error is below the target by twice its own uncertainty.
Histories with rare spikes keep a bias of a fraction of their error, whatever the margin.
docs/internals/stopping.md says which doubts hold a point back.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hpcsubset.analysis.estimates import Estimate, Fluctuations
from hpcsubset.analysis.observables import OBSERVABLES, by_chain, columns
from hpcsubset.analysis.passages import has_two_phases
from hpcsubset.analysis.point import analyze_point
from hpcsubset.analysis.thermalisation import WINDOW
from hpcsubset.analysis.warnings import FEWEST_SAMPLES, Doubt, is_resolved
from hpcsubset.errors import SharedError
from hpcsubset.inputs.options import MAX_STEPS
from hpcsubset.memory import room_alone
from hpcsubset.runs.targets import allowed_error, targeted
from hpcsubset.storage.runs.description import Request
from hpcsubset.storage.runs.layout import HISTORY, Key
from hpcsubset.storage.runs.recovery import RunIndex
from hpcsubset.storage.runs.run_file import PointRecord, read_run
from hpcsubset.storage.runs.status import ErrorTest

_LEAST_SIGN = 5  # in standard errors: the error of a ratio needs a well known denominator
_NOISE = 2  # within so many errors of zero, a value gives only an upper bound
_HARMLESS = 0.5  # of the target: a doubt that cannot move the value further holds nothing back
_LEAST_GROWTH, _GROWTH_IN_DOUBT, _MOST_GROWTH = 1.1, 1.5, 4.0  # from one test to the next
_LONGEST_AIM = 2.5  # a longer way is tested in its middle too, which costs less than overshooting
_SAMPLES_FOR_ZERO = 2500  # after which a value within three errors of zero counts as zero
_BATCH_POINTS, _BATCH_BYTES = 16, 2**26
_COPIES = 6  # of a history's size, that its analysis holds at once


def next_tests(index: RunIndex) -> dict[int, ErrorTest]:
    """Test some of the points that await it: as many as take a moment and little memory."""
    due = {n: each for n, each in enumerate(index.standings()) if each.awaits_test}
    numbers, room = list(due)[:_BATCH_POINTS], room_alone() / _COPIES
    sizes = [index.parts[Key(n, 0, HISTORY)].bytes * len(due[n].lengths) for n in numbers]
    fitting = sum(total <= min(_BATCH_BYTES, room) for total in accumulate(sizes))
    batch = numbers[: max(fitting, 1)]
    longest, count = max(max(due[n].lengths) for n in batch), math.ceil(sizes[0] / room)

    pieces: dict[int, list[_Findings]] = {number: [] for number in batch}
    for k in range(count):
        steps = slice(longest * k // count, longest * (k + 1) // count)
        run = read_run(index.path, batch, steps)
        for number, record in zip(batch, run.points, strict=True):
            stored = [len(range(length)[steps]) for length in due[number].lengths]
            if [chain.steps for chain in record.chains] != stored:
                cause = run.notes[0] if run.notes else f"another program has changed {index.path}"
                raise SharedError(
                    f"cannot read the last checkpoint back: {cause}: --resume repairs that"
                )
            pieces[number].append(_findings(record))
        del run, record
    points = index.description.points
    return {n: _decide(points[n], _pooled(pieces[n]), due[n].test) for n in batch}


class _Findings(NamedTuple):
    """What the rule needs of a point's analysis."""

    steps: int
    estimates: dict[str, Estimate]
    doubts: Sequence[Doubt]
    has_one_sign: bool  # then the error of the sign is a bound, and falls as 1 / steps
    numerators: dict[str, tuple[float, float]]  # see `_numerator`; only while the sign is noise


def _findings(record: PointRecord) -> _Findings:
    # Reweighting to other values of mu is slow, and no target needs it.
    chains = (
        replace(chain, history={k: v for k, v in chain.history.items() if "canonical" not in k})
        for chain in record.chains
    )
    # Only the exact result can show that a long strip has missed one of its phases.
    exact = "quick" if has_two_phases(record.model) else "never"
    result = analyze_point(replace(record, chains=tuple(chains)), exact=exact)
    sign, numerators = result.observables["sign"], {}
    if sign.error and not is_resolved(sign, _NOISE):
        names = (name for name in targeted(record.point) if columns(record, name))
        numerators = {name: _numerator(record, name) for name in names}
    estimates = {name: replace(each) for name, each in result.observables.items()}  # no histories
    has_one_sign = result.sign_lower_bound is not None
    return _Findings(result.steps, estimates, result.doubts, has_one_sign, numerators)


def _numerator(record: PointRecord, name: str) -> tuple[float, float]:
    """The slope of a column against the sign, and the error of the rest, which no value lowers."""
    column, sign = (Fluctuations.of_ratio(by_chain(record, each)) for each in (name, "sign"))
    if not column.is_paired(sign):
        return 0.0, 0.0
    slope, rest = column.regression(sign)
    return slope, rest.estimate().statistical


def _pooled(pieces: Sequence[_Findings]) -> _Findings:
    """Of a history that memory holds only in pieces, which are long enough to be independent.

    The doubts are those of the last piece.
    """
    if len(pieces) == 1:
        return pieces[0]
    last, steps = pieces[-1], sum(piece.steps for piece in pieces)

    def mean(name: str) -> Estimate:
        found = [piece.estimates[name] for piece in pieces]
        weights = np.array([piece.steps for piece in pieces], float)
        if OBSERVABLES[name].is_reweighted:
            weights *= [piece.estimates["sign"].value or 0 for piece in pieces]
        if not weights.sum() or any(each.error is None for each in found):
            return Estimate()
        weights /= weights.sum()
        value = float(weights @ [each.value for each in found])
        error = math.hypot(*weights * [each.statistical for each in found])
        pooled = Estimate(value, error, found[-1].tau_int, rounding=found[-1].rounding)
        return pooled.with_systematic(found[-1].systematic)

    share = last.steps / steps
    return _Findings(
        steps,
        {name: mean(name) for name in last.estimates},
        last.doubts,
        all(piece.has_one_sign for piece in pieces),
        {name: (slope, rest * share**0.5) for name, (slope, rest) in last.numerators.items()},
    )


def _decide(point: Request, found: _Findings, earlier: ErrorTest | None) -> ErrorTest:
    length = -(-found.steps // point.chains)
    aims = {name: _Aim(point, name, found) for name in targeted(point)}
    given_up = {name: cause for name, aim in aims.items() if (cause := aim.why_unreachable())}
    pursued = {name: aim for name, aim in aims.items() if name not in given_up}
    doubts = {name: aim.doubt.text.partition(":")[0] for name, aim in pursued.items() if aim.doubt}

    was_predicted = earlier is not None and earlier.expected_steps <= length and not earlier.doubts
    following = expected = length
    if any(aim.growth(margin=0 if was_predicted else 2) > 1 for aim in pursued.values()):
        growth = max(_LEAST_GROWTH, *(aim.growth(margin=1) for aim in pursued.values()))
        following = expected = math.ceil(min(growth * length, MAX_STEPS))
        if growth > _LONGEST_AIM:
            following = math.ceil(min(growth / 2, _MOST_GROWTH) * length)

    errors = {name: (aim.estimate.value, aim.estimate.error) for name, aim in aims.items()}
    plan = ErrorTest.plan_of(point)
    return ErrorTest(plan, found.steps, following, expected, errors, doubts, given_up)


class _Aim:
    """One observable against its target. A growth is a factor on the steps that are done."""

    def __init__(self, point: Request, name: str, found: _Findings) -> None:
        self._name, self._found = name, found
        self.estimate, self._sign = found.estimates.get(name, Estimate()), found.estimates["sign"]
        self._targets = [target for target in point.targets if target.observable == name]
        self._limit = self._limit_at(self.estimate.value)
        self._needs_sign = OBSERVABLES[name].is_reweighted and not (
            self.estimate.is_zero and self._sign.value
        )
        self._holding = [each for each in found.doubts if each.size(name) > _HARMLESS * self._limit]
        if self._needs_sign and self._sign.error and not is_resolved(self._sign, _LEAST_SIGN):
            self._holding.append(self._sign_doubt())
        self.doubt = max(self._holding, key=lambda each: each.growth, default=None)

    def growth(self, margin: float) -> float:
        """For a trusted error, `margin` of its uncertainties below the target."""
        in_doubt = max(self.doubt.growth, _GROWTH_IN_DOUBT) if self.doubt else 0.0
        if self.estimate.error is None:
            return max(in_doubt, _MOST_GROWTH)
        if self._needs_sign and not is_resolved(self._sign, _NOISE):
            return max(in_doubt, _GROWTH_IN_DOUBT)  # the error is noise, and predicts nothing
        steps, tau = self._found.steps, max(self.estimate.tau_int or 0, 0.5)
        growth = self._growth_for_error(self._limit)
        if self.estimate.statistical:
            growth = max(growth, FEWEST_SAMPLES * 2 * tau / steps)
        if growth > 1 and not is_resolved(self.estimate, _NOISE):
            highest = abs(self.estimate.value or 0) + _NOISE * self.estimate.error
            growth = min(growth, max(self._growth_for_error(self._limit_at(highest)), _MOST_GROWTH))
        uncertainty = math.sqrt(WINDOW * tau / (steps * max(growth, 1)))  # of the error, relative
        return max(in_doubt, growth * (1 + margin * uncertainty) ** 2)

    def why_unreachable(self) -> str:
        """Or "" if some number of steps may reach the target."""
        value, error = self.estimate.value, self.estimate.error
        if value is None and self._sign.value:
            return "its history holds NaN or infinity, so it has no mean"
        if value is None or error is None:
            return ""
        if any(math.isinf(each.size(self._name)) for each in self._holding):
            return ""
        if all(target.relative for target in self._targets) and (cause := self._why_zero()):
            fix = f"{self._name}={0.01 if self.estimate.is_zero else error / 2:.1g}"
            return (
                f"{cause}, so a relative target has no meaning: add an absolute one, such as {fix}"
            )
        floor = self.estimate.systematic if self.estimate.statistical else error
        if not self._holding and floor > self._limit_at(abs(value) + 3 * error):
            kind = "rounding" if self.estimate.is_constant else "systematic"
            return f"its {kind} error is {floor:.2g}, which no steps reduce: take a larger target"
        return ""

    def _limit_at(self, value: float | None) -> float:
        return max(allowed_error(target, value) for target in self._targets)

    def _growth_for_error(self, limit: float) -> float:
        error, systematic = self.estimate.error or 0.0, self.estimate.systematic
        if not self.estimate.statistical and error <= limit:
            return 0.0
        if systematic >= limit or not self.estimate.statistical:
            return _MOST_GROWTH
        excess = min(self.estimate.statistical / limit, MAX_STEPS)
        if self._name == "sign" and self._found.has_one_sign:
            return excess
        return excess**2 / (1 - (systematic / limit) ** 2)

    def _sign_doubt(self) -> Doubt:
        """While the sign is noise, its growth is that for the largest sign that is possible."""
        size, error = abs(self._sign.value or 0), self._sign.error or 0.0
        if is_resolved(self._sign, _NOISE):
            text = f"the sign {self._sign} is within {_LEAST_SIGN} errors of zero"
            return Doubt(text, growth=(_LEAST_SIGN * error / size) ** 2)
        largest = size + _NOISE * error
        slope, rest = self._found.numerators.get(self._name, (0.0, 0.0))
        # At the value x, the error is hypot(rest, (x - slope) * error) / sign. These are the least
        # of that over all x, and of that over |x|.
        absolute = rest / largest
        relative = absolute * error / math.hypot(rest, slope * error) if rest else 0.0
        excess = min(
            (relative if each.relative else absolute) / each.size for each in self._targets
        )
        growth = min(max(excess, _LEAST_SIGN * error / largest), MAX_STEPS) ** 2
        return Doubt(f"the sign {self._sign} is compatible with zero", growth=growth)

    def _why_zero(self) -> str:
        if self.estimate.is_zero:
            return "it is zero here"
        if self.doubt and self.doubt.growth * self._found.steps > MAX_STEPS:
            return "it comes from a phase that is too rare to be sampled"
        # A small sign costs samples, and must not make every value look like zero.
        is_sign_known = is_resolved(self._sign, _SAMPLES_FOR_ZERO**0.5)
        samples = self._found.steps / (2 * (self.estimate.tau_int or 0.5))
        is_long_enough = samples >= _SAMPLES_FOR_ZERO and (is_sign_known or not self._needs_sign)
        is_far = (self.estimate.error or 0) > 3 * self._limit  # or a few more steps may decide it
        if is_long_enough and is_far and not is_resolved(self.estimate) and self._name != "sign":
            return "it is compatible with zero"
        return ""
