from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.engines.choice import ENGINES
from hpcsubset.engines.lu import LuEngine
from hpcsubset.inputs.model_input import read_model
from hpcsubset.physics.su3 import cold_links, hot_links
from hpcsubset.search.extended import GAIN, extended_sigma
from hpcsubset.search.job import run_search
from hpcsubset.search.objective import EXTENDED, check_methods
from hpcsubset.search.settings import SearchSettings
from hpcsubset.search.state import Candidate, Check, Ratio

from support import high_precision

ROUNDING, SIGMA = 4, 5  # columns of an engine's rows


def search_with_a_faulty_engine(monkeypatch, folder, column, factor):
    """On 2x2, where every weight is positive."""

    class Faulty(LuEngine):
        def sum_items(self, first, stop):
            rows = super().sum_items(first, stop)
            rows[:, column] *= factor
            return rows

    monkeypatch.setitem(ENGINES, "lu", Faulty)
    return run_search(SearchSettings(read_model("2x2"), folder, 1, fields=3, starts=0, engine="lu"))


def test_a_sign_that_the_second_engine_contradicts_is_not_confirmed(monkeypatch, tmp_path):
    result = search_with_a_faulty_engine(monkeypatch, tmp_path, SIGMA, -1)
    assert result.ratio < 0
    assert result.verdict == "not confirmed"
    assert result.state.check.ratio.value == pytest.approx(-result.ratio)


def test_a_sign_within_rounding_is_neither_positive_nor_negative(monkeypatch, tmp_path):
    assert (
        search_with_a_faulty_engine(monkeypatch, tmp_path, ROUNDING, 1e15).verdict
        == "not confirmed"
    )


@pytest.mark.parametrize(
    ("first", "second", "confirmed"),
    [
        (Ratio(-1e-6, 1e-12), Ratio(-1e-6 + 1e-12, 1e-12), True),
        (Ratio(-1e-6, 1e-12), Ratio(-2e-6, 1e-12), False),
        (Ratio(-1e-6, 1e-12), Ratio(-1e-6, 1e-6), False),
        (Ratio(-1e-6, 1e-6), Ratio(-1e-6, 1e-12), False),
        (Ratio(-1e-6, 1e-12), Ratio(np.nan, 1e-12), False),
    ],
)
def test_both_values_must_be_negative_beyond_rounding_and_agree(first, second, confirmed):
    assert Check("lu", second).confirms(first) == confirmed


def test_noise_does_not_outrank_a_true_negative_weight():
    ratios = [Ratio(1e-3, 1e-13), Ratio(-0.9, 0.5), Ratio(-1e-3, 1e-13)]
    candidates = [Candidate(n, None, 0.0, ratio) for n, ratio in enumerate(ratios)]
    assert [each.number for each in sorted(candidates, key=Candidate.rank)] == [2, 1, 0]


@pytest.mark.parametrize(
    ("model", "first", "expected"),
    [
        (read_model("4x4", subset="none"), "lu", EXTENDED),
        (read_model("4x4", subset="collective"), "rank6", EXTENDED),
        (read_model("2x2", subset="spacetime"), "rank6", "lu"),
        (read_model("2x4"), "tree", "lu"),
        (read_model("4x4"), "tree", "rank6"),
        (read_model("6x2"), "tree", "strip"),
        (read_model("14x2"), "strip", "tree"),
        (read_model("64x2"), "strip", EXTENDED),
    ],
)
def test_the_check_is_by_another_method_that_reaches(model, first, expected):
    assert check_methods(model, first)[0] == expected
    assert first not in check_methods(model, first)


@pytest.mark.parametrize(
    "model",
    [
        read_model("2", mu=0.4, boundary="periodic"),
        read_model("4x2", mu=0.3, mass=0.1, beta=2, flavours=2, subset="collective"),
        read_model("2x2x2", mu=0.5, subset="none"),
    ],
)
def test_extended_precision_agrees_with_mpmath(model):
    links = hot_links(model.lattice, np.random.default_rng(3))
    found = extended_sigma(model, links, 2.0, lambda: None) * np.exp(2.0)
    assert found == pytest.approx(complex(high_precision.sigma(model, links)), rel=1e-14)


@pytest.mark.skipif(GAIN == 1, reason="a long double is a double here")
def test_extended_precision_resolves_what_a_double_cannot():
    model = read_model("4", mu=1e-9, boundary="periodic", subset="none")
    links = cold_links(model.lattice)
    exact = float(high_precision.sigma(model, links).real)
    assert extended_sigma(model, links, 0.0, lambda: None) == pytest.approx(exact, rel=1e-8, abs=0)
    assert extended_sigma(replace(model, mu=0.0), links, 0.0, lambda: None) == 0
