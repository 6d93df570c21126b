"""Comparing a chain with a known answer."""

import math

import pytest

from support.chains import measured
from support.reference import load

OBSERVABLES = ("density", "condensate", "polyakov", "anti_polyakov", "plaquette")

EXACT = {(case["lattice"], case["mass"]): case for case in load("exact")}
ENSEMBLES = pytest.mark.parametrize("ensemble", ["subset", "phase-quenched"])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_agrees(history, name, value, error=0.0, *, within):
    found = measured(history, name)
    assert found.error < within, f"{name} = {found} is too rough"
    assert abs(found.value - value) < 4 * math.hypot(found.error, error), name


def assert_covers(pulls):
    """Error bars cover the truth in 68% of many seeds, to within 3.3 errors of that share."""
    assert len(pulls) >= 95
    share = sum(abs(pull) < 1 for pull in pulls) / len(pulls)
    assert abs(share - 0.683) < 3.3 * math.sqrt(0.683 * 0.317 / len(pulls)), share
