"""How each target error stands, for the user. runs/stopping_rule.py makes the tests."""

import math
from dataclasses import dataclass

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.inputs.options import TargetError
from hpcsubset.storage.runs.description import Request
from hpcsubset.storage.runs.recovery import RunIndex
from hpcsubset.storage.runs.status import Standing

_JSON_KEYS = (
    *("point", "observable", "target", "relative"),
    *("value", "error", "trusted", "reached", "remark", "steps"),
)


@dataclass(frozen=True)
class TargetReport:
    """How the target of one observable at one point stands, as of the point's latest test.

    Of a relative and an absolute target, this gives the one that is easier at the present value.

    Attributes:
        point: The number of the point in its scan, from 0.
        observable: Its name, such as "density".
        target: The error that was asked for. If `relative`, as a fraction of the value.
        relative: Whether the target was given in percent.
        value: The mean, or None if there is none yet.
        error: Its standard error, or None.
        trusted: Whether no doubt is left that could matter at the size of the target.
        reached: Whether the point is finished, with a trusted error within the target.
        remark: What is missing, or "" if the target is reached.
        steps: Those of all chains together, on which the value and the error rest.
        place: In a `transition`, the parameters that tell this scan in beta from the others.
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
    steps: int = 0
    place: str = ""

    @property
    def excess(self) -> float:
        """The error over the target, or infinity while it is unknown."""
        limit = allowed_error(self._asked(), self.value)
        return self.error / limit if self.error is not None and limit else math.inf

    @property
    def where(self) -> str:
        return self.place or f"point {self.point}"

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
    """For every observable with a target, at every point."""
    found = []
    for number, point in enumerate(index.description.points):
        standing = index.standing(number)
        found += [_report(number, point, name, standing) for name in targeted(point)]
    return found


def _report(number: int, point: Request, name: str, standing: Standing) -> TargetReport:
    test = standing.test
    value, error = test.errors[name] if test else (None, None)
    target = _easiest(point, name, value)
    asked = number, name, target.size, target.relative, value, error
    if test is None:
        return TargetReport(*asked, False, False, "no error is known yet")
    doubt = test.doubts.get(name)
    is_met = not doubt and error is not None and error <= allowed_error(target, value)
    needs = f"{'at least' if test.doubts else 'about'} {test.expected_steps} steps per chain"
    if doubt:
        needs += f" ({doubt})"
    if name in test.given_up:
        remark = test.given_up[name]
    elif not standing.is_finished:
        remark = f"as of step {test.steps // point.chains}, of {needs}"
    else:
        remark = (
            ""
            if is_met
            else f"--steps {point.steps} ended the point, which needs {needs}: raise it"
        )
    return TargetReport(*asked, not doubt, not remark, remark, test.steps)


def targeted(point: Request) -> list[str]:
    """The observables that have a target, each once."""
    return list(dict.fromkeys(target.observable for target in point.targets))


def allowed_error(target: TargetError, value: float | None) -> float:
    return target.size * abs(value or 0) if target.relative else target.size


def _easiest(point: Request, name: str, value: float | None) -> TargetError:
    own = (target for target in point.targets if target.observable == name)
    return max(own, key=lambda target: allowed_error(target, value))
