"""Target errors: when a point has been sampled enough.

A point is tested when all its chains have a set number of steps, and each test sets the number
for the next from the histories alone. So clocks, ranks and resumes do not change where it ends.

An estimated error fluctuates, and to stop the first time that it dips below the target would make
error bars too small. So a test passes only at a length that an earlier test has predicted, as in
a two-stage design, or if the error is below the target by twice its own uncertainty.
Histories with rare spikes keep a bias of a fraction of their error, whatever the margin.
"""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.point import PointAnalysis, analyze_point
from hpcsubset.analysis.warnings import FEWEST_SAMPLES, LONG_STRIP, NeedsSteps
from hpcsubset.errors import SharedError
from hpcsubset.inputs.options import MAX_STEPS, TargetError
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
        return f"--steps {point.steps} ended the point, which needs {needs}{doubt}: raise it"
    return f"as of step {test.steps // point.chains}, of {needs}{doubt}"


def next_tests(index: RunIndex) -> dict[int, ErrorTest]:
    """Test some of the points that are due: as many as take a moment and little memory."""
    due = index.points_to_test()[:_BATCH_POINTS]
    sizes = (index.parts[Key(n, 0, HISTORY)].bytes * len(index.lengths(n)) for n in due)
    batch = due[: max(1, sum(total <= _BATCH_BYTES for total in accumulate(sizes)))]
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
    doubt, length = _doubt(result), -(-result.steps // point.chains)
    causes = {each: _why_unreachable(each, result, is_trusted=not doubt) for each in point.targets}
    pursued = [each for each in point.targets if not causes[each]]

    was_predicted = earlier is not None and earlier.expected_steps <= length and not earlier.doubt
    passes = not doubt and _growth_needed(pursued, result, 0 if was_predicted else 2) <= 1
    following = expected = length
    if pursued and not passes:
        least = _GROWTH_IN_DOUBT if doubt else _LEAST_GROWTH
        growth = max(_growth_needed(pursued, result, 1), least)
        following = expected = math.ceil(min(growth * length, MAX_STEPS))
        if growth > _LONGEST_AIM:
            following = math.ceil(min(growth / 2, _MOST_GROWTH) * length)

    estimates = {each.observable: result.observables[each.observable] for each in point.targets}
    errors = {name: (each.value, each.error) for name, each in estimates.items()}
    given_up = {each.observable: cause for each, cause in causes.items() if cause}
    plan = ErrorTest.plan_of(point)
    return ErrorTest(plan, result.steps, following, expected, doubt, errors, given_up)


def _without_canonical(record: PointRecord) -> PointRecord:
    """Reweighting to other values of mu is slow, and no target needs it."""
    chains = (
        replace(chain, history={k: v for k, v in chain.history.items() if "canonical" not in k})
        for chain in record.chains
    )
    return replace(record, chains=tuple(chains))


def _growth_needed(targets: list[TargetError], result: PointAnalysis, margin: float) -> float:
    """The factor on the steps for trusted errors, `margin` uncertainties below their targets."""
    if not (samples := result.effective_samples):
        return _MOST_GROWTH
    sign = result.observables["sign"]
    demands = [  # each a factor, and the tau_int of the estimate that it rests on
        (FEWEST_SAMPLES / samples, result.steps / samples / 2),
        (min(_sign_excess(result), _LEAST_SIGN) ** 2, sign.tau_int),
    ]
    # While the sign is within two errors of zero, the other errors are noise and predict nothing.
    for target in targets if _sign_excess(result) <= _LEAST_SIGN / 2 else ():
        estimate = result.observables[target.observable]
        # While all signs agree, the error of the sign falls as 1 / steps.
        power = 1 if estimate is sign and result.sign_lower_bound is not None else 2
        excess = _excess(target, estimate)
        demands.append((excess**power if excess < MAX_STEPS else _MOST_GROWTH, estimate.tau_int))

    def with_margin(growth: float, tau: float | None) -> float:
        uncertainty = math.sqrt(_WINDOW * max(tau or 0, 0.5) / (result.steps * max(growth, 1)))
        return growth * (1 + margin * uncertainty) ** 2

    return max(with_margin(*each) for each in demands)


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
    is_sign_known = _sign_excess(result) / _LEAST_SIGN <= _SAMPLES_FOR_ZERO**-0.5
    is_long_enough = is_sign_known and (result.effective_samples or 0) >= _SAMPLES_FOR_ZERO
    is_far = _excess(target, estimate) > 3  # or a few more steps may decide it
    if is_long_enough and is_far and abs(estimate.value) < 3 * estimate.error:
        return f"it is compatible with zero, {fix}{estimate.error / 2:.1g}"
    return ""
