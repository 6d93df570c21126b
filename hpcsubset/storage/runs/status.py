"""How far a run has come: the JSON in `/status` of a checkpoint. See docs/internals/run-file.md."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

from hpcsubset.storage.files import parse_json
from hpcsubset.storage.runs.description import Request

_FIRST_TEST_STEPS = 128  # of all chains together: fewer never give an error that can be trusted
_FIRST_TEST_LENGTH = 20  # of each chain

_TEST_KEYS = {"plan": str, "steps": int, "next_steps": int, "expected_steps": int}
_STATUS_KEYS = ("written", "seconds_left", "steps_per_second")


@dataclass(frozen=True)
class ErrorTest:
    """A comparison of one point's errors with its targets, which runs/stopping_rule.py makes."""

    plan: str  # the chains and targets that it holds for
    steps: int  # of all chains together
    next_steps: int  # per chain, at the next test; no more than are done if none is needed
    expected_steps: int  # per chain, in the end
    errors: Mapping[str, tuple[float | None, float | None]]  # value and error, by observable
    doubts: Mapping[str, str]  # the errors that cannot be trusted yet, and why
    given_up: Mapping[str, str]  # the targets that no number of steps reaches, and why

    @staticmethod
    def plan_of(point: Request) -> str:
        return f"{point.chains} {','.join(sorted(map(str, point.targets)))}"

    @classmethod
    def from_json(cls, given: Mapping[str, Any]) -> Self:
        errors = {name: (_real(v), _real(e)) for name, (v, e) in given["errors"].items()}
        if "doubts" in given:
            doubts = dict(given["doubts"])
        else:  # format 2 has one for all observables
            doubts = dict.fromkeys(errors, str(given["doubt"])) if given["doubt"] else {}
        numbers = {key: kind(given[key]) for key, kind in _TEST_KEYS.items()}
        return cls(errors=errors, doubts=doubts, given_up=dict(given["given_up"]), **numbers)


class Standing(NamedTuple):
    """Where one point stands, by its steps and by what its latest test has asked for."""

    lengths: list[int]  # the measured steps of each chain
    goal: int  # the steps per chain at which it ends, or is tested next
    expected_steps: int  # per chain, in the end
    test: ErrorTest | None = None  # None also if its targets or chains have changed since
    awaits_test: bool = False

    @classmethod
    def of(cls, point: Request, lengths: list[int], test: ErrorTest | None) -> Self:
        if not point.targets:
            return cls(lengths, point.steps, point.steps)
        if test is None or test.plan != ErrorTest.plan_of(point):
            first = max(-(-_FIRST_TEST_STEPS // point.chains), _FIRST_TEST_LENGTH, *lengths)
            goal = min(point.steps, first)
            return cls(lengths, goal, goal, None, min(lengths) >= goal)
        goal, expected = min(point.steps, test.next_steps), min(point.steps, test.expected_steps)
        awaits_test = min(lengths) >= goal and test.steps != sum(lengths)
        return cls(lengths, goal, expected, test, awaits_test)

    @property
    def unfinished(self) -> list[int]:
        """The chains that are short of the goal, or all while a test is awaited."""
        return [n for n, steps in enumerate(self.lengths) if steps < self.goal or self.awaits_test]

    @property
    def is_finished(self) -> bool:
        return not self.unfinished


@dataclass(frozen=True)
class Status:
    """The times are None where they are unknown. They change no result."""

    written: float | None = None  # seconds since 1970
    seconds_left: float | None = None
    steps_per_second: float | None = None
    tests: Mapping[int, ErrorTest] = field(default_factory=dict)  # the latest of each point

    def to_json(self) -> str:
        tests = {number: asdict(test) for number, test in self.tests.items()}
        return json.dumps({key: getattr(self, key) for key in _STATUS_KEYS} | {"tests": tests})

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        given = parse_json(text)
        tests = {int(number): ErrorTest.from_json(test) for number, test in given["tests"].items()}
        return cls(tests=tests, **{key: _real(given[key]) for key in _STATUS_KEYS})


def _real(value: Any) -> float | None:
    return None if value is None else float(value)
