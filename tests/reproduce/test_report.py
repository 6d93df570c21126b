import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from hpcsubset.analysis.point import analyze_point
from hpcsubset.inputs.model_input import read_model
from hpcsubset.reproduce.paper import Printed
from hpcsubset.reproduce.report.searches import conjecture_section
from hpcsubset.reproduce.report.section import Factor, Findings, pull_verdict

from support.histories import made_up, noise


def factor(signs, printed):
    history = {"sign": np.array(signs, float), "log_weight": noise(len(signs))}
    return Factor(analyze_point(made_up(history)), Printed(*printed))


def test_a_pull_is_in_combined_standard_errors():
    signs = np.random.default_rng(0).permutation([1] * 7500 + [-1] * 2500)
    binomial = math.sqrt((1 - 0.5**2) / 10_000)
    pull = factor(signs, (0.53, 0.01)).pull
    assert pull == pytest.approx(-0.03 / math.hypot(binomial, 0.01), rel=0.05)


def test_no_negative_weight_gives_a_bound_and_not_a_bare_one():
    entry = factor([1] * 3000, (1.0, 0))
    assert entry.both_positive
    assert entry.pull is None
    bound = float(str(entry).removeprefix("1 (> ").removesuffix(")"))
    assert 1 - bound == pytest.approx(2 * 3 / 3000, rel=0.2)  # the rule of three


def test_missing_the_negative_weights_of_the_paper_shows_once_the_samples_suffice():
    assert abs(factor([1] * 100, (0.98, 0.001)).pull) < 1
    assert factor([1] * 10_000, (0.98, 0.001)).pull > 10


def test_negative_weights_where_the_paper_has_none_show():
    signs = np.random.default_rng(0).permutation([1] * 9900 + [-1] * 100)
    assert factor(signs, (1.0, 0)).pull == pytest.approx(-10, rel=0.1)


def test_a_verdict_names_each_entry_past_four_errors():
    text = pull_verdict({"a": 3.9, "b": -4.2, "c": None, "d": 7.0}, "entries", "the paper")
    assert text.startswith("1 of 3 entries lie within 4 standard errors of the paper")
    assert text.endswith("These do not: b (-4.2), d (+7.0).")


@pytest.mark.parametrize(
    ("physics", "verdict", "said"),
    [
        ({}, "positive", "on 2 lattices found no negative weight"),
        ({}, "negative", "a confirmed counterexample"),
        ({}, "not confirmed", "could not be confirmed"),
        ({"flavours": 2}, "negative", "found no negative weight"),
        ({"beta": 5}, "negative", "found no negative weight"),
        ({"subset": "tslice"}, "negative", "found no negative weight"),
        ({"boundary": "periodic"}, "negative", "found no negative weight"),
    ],
)
def test_only_a_confirmed_negative_inside_the_conjecture_is_a_counterexample(
    physics, verdict, said
):
    def found(model, verdict):
        ratio = 0.1 if verdict == "positive" else -0.1
        numbers = {"ratio": ratio, "mu": 0.3, "random_ratio": 0.5, "random_ratios": [0.5]}
        return SimpleNamespace(
            model=model, verdict=verdict, denominator="abs_mean", starts=[], **numbers
        )

    results = {
        "search-4x2": found(read_model("4x2"), "positive"),
        "search-6x2": found(read_model("6x2", **physics), verdict),
    }
    text = conjecture_section(Findings(Path(), results), Path()).verdict
    assert said in text
    assert "Re sigma = -2.0672e+08" in text  # exact: tests/exact/test_counterexample.py
