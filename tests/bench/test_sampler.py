"""No test here depends on the speed of the machine: a budget of 0 fixes the number of steps."""

import itertools
import math

import pytest

from hpcsubset.bench import sampler

from support.chains import model_of

MODEL = model_of("2x2", mu=0.3)


def test_the_default_proposal_is_compared_with_the_plain_one_at_several_settings():
    rates = sampler.compare_proposals(MODEL, 0)
    settings = [(rate.proposal, rate.updates) for rate in rates]
    assert settings == [("phase-quenched", 0), *(("plain", updates) for updates in (0, 2, 4, 8))]
    assert rates[0].acceptance > rates[-1].acceptance
    assert all(0 < rate.samples_per_second < math.inf for rate in rates)


def test_a_sample_takes_twice_the_autocorrelation_time():
    rate = sampler.ProposalRate("plain", 1, 0.5, steps=1000, step_seconds=0.01, tau_int=2.5)
    assert rate.samples_per_second == pytest.approx(20)


def test_a_step_is_timed_apart_from_the_bare_weight(monkeypatch):
    clock = itertools.accumulate(itertools.chain([0], itertools.cycle([0, 3, 1])))
    monkeypatch.setattr(sampler.time, "process_time", lambda: next(clock))
    cost = sampler.step_time(MODEL, 0)
    assert (cost.step_seconds, cost.weight_seconds, cost.ratio) == (3, 1, 3)


@pytest.mark.parametrize("subset", ["none", "full"])
def test_the_stopwatch_sees_all_three_kernel_calls_of_a_step(subset, monkeypatch):
    """The link updates, the engine's load and its sum: here 1 s each, in a step of 4 s."""
    clock = itertools.count()
    monkeypatch.setattr(sampler.time, "perf_counter", lambda: next(clock))
    monkeypatch.setattr(sampler, "_time_step", lambda chain: 4.0)
    assert sampler.interpreter_share(model_of("2x2", mu=0.3, subset=subset), 0).share == 0.25
