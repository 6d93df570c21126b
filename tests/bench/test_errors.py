import pytest

from hpcsubset.bench.errors import time_to_error
from hpcsubset.runs import pilot

from support.chains import model_of
from support.reference import load


def test_it_finds_the_papers_reweighting_factor_and_a_time_for_both(monkeypatch):
    monkeypatch.setattr(pilot, "_SECONDS", 0.2)
    found = time_to_error(model_of("4x4", mu=0.3), "auto", 1.0)
    value, error = load("paper")["table"]["4x4"]["phase-quenched"]
    assert found.sign == pytest.approx(value, abs=5 * (error + found.sign_error))
    assert min(found.seconds, found.plain_seconds, found.gain) > 0
