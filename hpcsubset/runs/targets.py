"""Target errors: when a point has been sampled enough.

A point is tested when all its chains have a set number of steps, and each test sets the number
for the next from the histories alone. So clocks, ranks and resumes do not change where it ends.

An estimated error fluctuates, and to stop the first time that it dips below the target would make
error bars too small. So a test passes only at a length that an earlier test has predicted, as in
a two-stage design, or if the error is below the target by twice its own uncertainty.
"""

import math
from dataclasses import dataclass, replace

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.point import PointAnalysis, analyze_point
from hpcsubset.analysis.warnings import FEWEST_SAMPLES, LONG_STRIP, NeedsSteps
from hpcsubset.errors import SharedError
from hpcsubset.inputs.options import MAX_STEPS, TargetError
from hpcsubset.storage.runs.description import Point
from hpcsubset.storage.runs.layout import HISTORY, Key
from hpcsubset.storage.runs.recovery import RunIndex
from hpcsubset.storage.runs.run_file import PointRecord, read_run
from hpcsubset.storage.runs.status import ErrorTest

_LEAST_SIGN = 5  # in standard errors: the error of a ratio needs a well known denominator
_WINDOW = 6  # in tau_int. The relative error of an error is sqrt(window / steps).
_LEAST_GROWTH, _GROWTH_IN_DOUBT, _MOST_GROWTH = 1.1, 1.5, 4.0  # from one test to the next
_LONGEST_AIM = 2.5  # a longer way is tested in its middle too, which costs less than overshooting
_SAMPLES_FOR_ZERO = 2500  # after which a value within three errors of zero counts as zero
_BATCH_POINTS, _BATCH_BYTES = 16, 2**26
_JSON_KEYS = (
    *("point", "observable", "target", "relative"),
    *("value", "error", "trusted", "reached", "remark"),
)


@dataclass(frozen=True)
class TargetReport:
    """How one target error of one point stands, as of the point's latest test.

    Attributes:
        point: The number of the point in its scan, from 0.
        observable: Its name, such as "density".
        target: The error that was asked for. If `relative`, as a fraction of the value.
        relative: Whether the target was given in percent.
        value: The mean, or None if there is none yet.
        error: Its standard error, or None.
        trusted: Whether there are enough samples, and a clear enough sign, to trust the error.
        reached: Whether the point is finished, with a trusted error within the target.
        remark: What is missing, or "" if the target is reached.
    """

    point: int
    observable: str
    target: float
    relative: bool
    value: float | None
    error: float | None
    trusted: bool
    reached: bool
    remark: str

    @property
    def excess(self) -> float:
        """The error over the target, or infinity while it is unknown."""
        return _excess(self._asked(), Estimate(self.value, self.error))

    def summary(self) -> dict[str, object]:
        """This target's entry in the JSON of `hpcsubset run`."""
        return {key: getattr(self, key) for key in _JSON_KEYS}

    def _asked(self) -> TargetError:
        return TargetError(self.observable, self.target, self.relative)

    def __str__(self) -> str:
        target = str(self._asked()).partition("=")[2]
        value = "" if self.value is None else f" {Estimate(self.value, self.error)}"
        return f"{self.observable}{value}, target {target}: {self.remark or 'reached'}"


def reports(index: RunIndex) -> list[TargetReport]:
    """For every target of every point."""
    found = []
    for number, point in enumerate(index.description.points):
        test = index.error_test(number)
        for target in point.targets:
            value, error = test.errors.get(target.observable, (None, None)) if test else (None,) * 2
            remark = _remark(index, number, target, _excess(target, Estimate(value, error)))
            asked = target.observable, target.size, target.relative
            trusted = test is not None and not test.doubt
            found.append(TargetReport(number, *asked, value, error, trusted, not remark, remark))
    return found


def _remark(index: RunIndex, number: int, target: TargetError, excess: float) -> str:
    if (test := index.error_test(number)) is None:
        return "no error is known yet"
    if cause := test.given_up.get(target.observable):
        return cause
    point, is_finished = index.description.points[number], index.is_finished(number)
    if is_finished and excess <= 1 and not test.doubt:
        return ""
    needs = f"{'at least' if test.doubt else 'about'} {test.expected_steps} steps per chain"
    doubt = f" ({test.doubt})" if test.doubt else ""
    if is_finished:
        return (
            f"--steps {point.steps} ended the point, which needs {needs}{doubt}: resume with more"
        )
    return f"as of step {test.steps // point.chains}, of {needs}{doubt}"


def next_tests(index: RunIndex) -> dict[int, ErrorTest]:
    """Test some of the points that are due: as many as take a moment and little memory."""
    batch, size = [], 0
    for number in index.points_to_test()[:_BATCH_POINTS]:
        if size < _BATCH_BYTES:
            batch.append(number)
            size += (
                index.parts[Key(number, 0, HISTORY)].bytes * index.description.points[number].chains
            )
    run = read_run(index.path, batch)
    records = dict(zip(batch, run.points, strict=True))
    if any([c.steps for c in records[n].chains] != index.lengths(n) for n in batch):
        cause = run.notes[0] if run.notes else f"another program has changed {index.path}"
        raise SharedError(f"cannot read the last checkpoint back: {cause}: --resume repairs that")
    return {n: error_test(record, index.error_test(n)) for n, record in records.items()}


def error_test(record: PointRecord, earlier: ErrorTest | None) -> ErrorTest:
    """The test of these histories, with the errors that `analyze` gives for them."""
    point = record.point
    # Only the exact result can show that a long strip has missed one of its phases.
    is_long = point.model.lattice.nt >= LONG_STRIP
    result = analyze_point(_without_canonical(record), exact="quick" if is_long else "never")
    estimates = {each.observable: result.observables[each.observable] for each in point.targets}
    doubt = _doubt(result)
    given_up = {
        each.observable: cause
        for each in point.targets
        if (cause := _why_unreachable(each, result, is_trusted=not doubt))
    }
    length = -(-result.steps // point.chains)
    demands = _demands(point, result, given_up)

    def needed(margin: float) -> float:
        """The length at which each error lies so many of its uncertainties below its target."""
        return max(each.length(length, margin) for each in demands)

    is_planned = earlier is not None and earlier.expected_steps <= length and not earlier.doubt
    if len(given_up) == len(point.targets) or (
        not doubt and needed(0 if is_planned else 2) <= length
    ):
        following = expected = length
    else:
        least = length * (_GROWTH_IN_DOUBT if doubt else _LEAST_GROWTH)
        following = expected = math.ceil(min(max(needed(1), least), MAX_STEPS))
        if expected > _LONGEST_AIM * length:
            following = math.ceil(min(expected / 2, _MOST_GROWTH * length))
    errors = {name: (each.value, each.error) for name, each in estimates.items()}
    plan = ErrorTest.plan_of(point)
    return ErrorTest(plan, result.steps, following, expected, doubt, errors, given_up)


def _without_canonical(record: PointRecord) -> PointRecord:
    """Reweighting to other values of mu is slow, and no target needs it."""
    chains = (
        replace(chain, history={k: v for k, v in chain.history.items() if "canonical" not in k})
        for chain in record.chains
    )
    return replace(record, chains=tuple(chains))


@dataclass(frozen=True)
class _Demand:
    """Something that must fall to a limit as the chains grow."""

    growth: float  # of the chains, for which it would just do so
    uncertainty: float  # relative, of an error at the present length

    def length(self, present: int, margin: float) -> float:
        uncertainty = self.uncertainty / math.sqrt(max(self.growth, 1))
        return present * self.growth * (1 + margin * uncertainty) ** 2


def _demands(point: Point, result: PointAnalysis, given_up: dict[str, str]) -> list[_Demand]:
    """The targets, and the two things without which no error can be trusted."""
    if not result.effective_samples:
        return [_Demand(_MOST_GROWTH, 0)]

    def demand(estimate: Estimate, growth: float) -> _Demand:
        tau = max(estimate.tau_int or 0, 0.5)
        return _Demand(min(growth, MAX_STEPS), math.sqrt(_WINDOW * tau / result.steps))

    slowest = Estimate(tau_int=result.steps / result.effective_samples / 2)
    sign = result.observables["sign"]
    demands = [
        demand(slowest, FEWEST_SAMPLES / result.effective_samples),
        demand(sign, min(_sign_excess(result) ** 2, _LEAST_SIGN**2)),
    ]
    for target in point.targets:
        if target.observable not in given_up:
            estimate = result.observables[target.observable]
            # While all signs agree, the error of the sign falls as 1 / steps.
            power = 1 if estimate is sign and result.sign_lower_bound is not None else 2
            if math.isfinite(excess := _excess(target, estimate)):
                demands.append(demand(estimate, min(excess, MAX_STEPS) ** power))
            else:
                demands.append(_Demand(_MOST_GROWTH, 0))
    return demands


def _excess(target: TargetError, estimate: Estimate) -> float:
    """The error over the target. That of a constant is rounding, which no steps reduce."""
    if estimate.value is None or estimate.error is None:
        return math.inf
    if estimate.is_constant:
        return 0.0
    limit = target.size * (abs(estimate.value) if target.relative else 1)
    return estimate.error / limit if limit else math.inf


def _sign_excess(result: PointAnalysis) -> float:
    return _excess(TargetError("sign", 1 / _LEAST_SIGN, True), result.observables["sign"])


def _doubt(result: PointAnalysis) -> str:
    """Why the errors cannot be trusted yet, or ""."""
    for warning in result.warnings:
        if isinstance(warning, NeedsSteps):
            return warning.partition(":")[0]
    if _sign_excess(result) > 1:
        return f"the sign {result.observables['sign']} is within {_LEAST_SIGN} errors of zero"
    return ""


def _why_unreachable(target: TargetError, result: PointAnalysis, *, is_trusted: bool) -> str:
    name, estimate = target.observable, result.observables[target.observable]
    if estimate.value is None and result.observables["sign"].value:
        return "its history holds NaN or infinity, so it has no mean"
    if not (is_trusted and target.relative) or estimate.value is None or estimate.error is None:
        return ""
    fix = f"so a relative target has no meaning: resume with an absolute one, such as {name}="
    if estimate.is_constant:
        return f"it is zero here, {fix}0.01" if Estimate(0, abs(estimate.value)).is_constant else ""
    # A small sign costs samples, and must not make every value look like zero.
    samples = min(result.effective_samples or 0, (_LEAST_SIGN / _sign_excess(result)) ** 2)
    is_zero = abs(estimate.value) < 3 * estimate.error and _excess(target, estimate) > 1
    if is_zero and samples >= _SAMPLES_FOR_ZERO:
        return f"it is compatible with zero, {fix}{estimate.error / 2:.1g}"
    return ""
