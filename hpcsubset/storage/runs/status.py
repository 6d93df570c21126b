"""How far a run has come: the JSON document `/status` of a checkpoint. docs/run-file.md has it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from hpcsubset.storage.files import parse_json
from hpcsubset.storage.runs.description import Point

_FIRST_TEST_STEPS = 128  # of all chains together: fewer never give an error that can be trusted
_FIRST_TEST_LENGTH = 20  # of each chain

_TEST_KEYS = {"plan": str, "steps": int, "next_steps": int, "expected_steps": int, "doubt": str}
_STATUS_KEYS = ("written", "seconds_left", "steps_per_second")


@dataclass(frozen=True)
class ErrorTest:
    """A comparison of one point's errors with its targets."""

    plan: str  # the chains and targets that it holds for
    steps: int  # of all chains together
    next_steps: int  # per chain, at the next test; no more than are done if none is needed
    expected_steps: int  # per chain, in the end
    doubt: str  # why the errors cannot be trusted yet, or ""
    errors: Mapping[str, tuple[float | None, float | None]]  # value and error of each target
    given_up: Mapping[str, str]  # the targets that no number of steps reaches, and why

    @staticmethod
    def plan_of(point: Point) -> str:
        return f"{point.chains} {','.join(sorted(map(str, point.targets)))}"

    @staticmethod
    def first_steps(point: Point) -> int:
        return max(-(-_FIRST_TEST_STEPS // point.chains), _FIRST_TEST_LENGTH)


@dataclass(frozen=True)
class Status:
    """The times are None where they are unknown. They change no result."""

    written: float | None = None  # seconds since 1970
    seconds_left: float | None = None
    steps_per_second: float | None = None
    tests: Mapping[int, ErrorTest] = field(default_factory=dict)  # the latest of each point

    def to_json(self) -> str:
        tests = {
            number: {key: getattr(test, key) for key in (*_TEST_KEYS, "errors", "given_up")}
            for number, test in self.tests.items()
        }
        return json.dumps({key: getattr(self, key) for key in _STATUS_KEYS} | {"tests": tests})

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        given = parse_json(text)
        tests = {
            int(number): ErrorTest(
                errors={name: (_real(v), _real(e)) for name, (v, e) in test["errors"].items()},
                given_up=dict(test["given_up"]),
                **{key: kind(test[key]) for key, kind in _TEST_KEYS.items()},
            )
            for number, test in given["tests"].items()
        }
        return cls(tests=tests, **{key: _real(given[key]) for key in _STATUS_KEYS})


def _real(value: Any) -> float | None:
    return None if value is None else float(value)
