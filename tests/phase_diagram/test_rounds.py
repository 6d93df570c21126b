"""The plans of a transition job, on a model whose peaks are known."""

import numpy as np
import pytest

from hpcsubset.analysis.beta.transition import PeakSearch
from hpcsubset.runs.cost import estimated_step

from support.agreement import assert_covers, slow
from support.planning import planned
from support.two_phases import NO_SIGN, TwoPhases

LINE = {0.0: NO_SIGN, 0.3: TwoPhases(4.948, signs=(0.4, 0.8)), 0.4: TwoPhases(4.9)}
HOPELESS = TwoPhases(4.75, signs=(1e-7, 1e-6))


def steps_at(mu, points):
    return sum(p.chains * (p.steps + p.options.warmup) for p in points if p.model.mu == mu)


def seconds_at(mu, points):
    own = (point for point in points if point.model.mu == mu)
    return sum(steps_at(mu, [point]) * estimated_step(point).seconds() for point in own)


@pytest.fixture(scope="module")
def line():
    return planned(LINE, ranks=2)


def test_each_peak_is_found_to_its_target(line):
    _, rounds = line
    for report, truth in zip(rounds[-1].logbook.reports, LINE.values(), strict=True):
        assert report.reached
        assert abs(report.value - truth.beta_c) < 4 * report.error <= 4 * 0.005


def test_only_the_first_scan_surveys_the_range(line):
    _, rounds = line
    assert {point.model.mu for point in rounds[0].points} == {0}
    first = next(each for each in rounds if steps_at(0.3, each.points)).points
    assert all(abs(point.model.beta - 5) < 0.1 for point in first if point.model.mu == 0.3)


def test_the_subsets_grow_with_the_sign_problem(line):
    _, rounds = line
    members = {mu: [] for mu in LINE}
    for point in rounds[-1].points:
        assert point.model.subset.keeps_action
        members[point.model.mu] += [point.model.subset.most_members] * point.steps
    assert 1 == np.mean(members[0]) < np.mean(members[0.3]) < np.mean(members[0.4])


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "target"), [(1, 0.005), (2, 0.02), (2, 0.002), (32, 0.005)])
def test_the_errors_cover_the_truth_with_the_stopping_rule(ranks, target):
    truths, pulls = {mu: LINE[mu] for mu in (0.0, 0.4)}, []
    for seed in range(100 if ranks == 1 else 50):
        _, rounds = planned(truths, seed, ranks, target_error={"beta_c": target})
        pairs = zip(rounds[-1].logbook.reports, truths.values(), strict=True)
        pulls += [(report.value - truth.beta_c) / report.error for report, truth in pairs]
    assert_covers(pulls)


@pytest.mark.slow
def test_a_peak_costs_less_than_twice_the_steps_of_a_scan_by_hand():
    """With 12,000 steps at three betas that are known to be good, scaled to the same error."""
    scans = (NO_SIGN.scan((4.98, 5.02, 5.06), 4000, seed) for seed in range(20))
    by_hand = 12_000 * np.mean([PeakSearch(s).beta_c.estimate().error ** 2 for s in scans])
    ends = [planned({0.0: NO_SIGN}, seed)[1][-1] for seed in range(20)]
    efforts = [steps_at(0, end.points) * end.logbook.reports[0].error ** 2 for end in ends]
    assert np.mean(efforts) < 2 * by_hand


@pytest.mark.parametrize("ranks", [3, slow(40)])
def test_every_round_has_a_chain_for_each_rank(ranks):
    _, rounds = planned({0.0: NO_SIGN}, ranks=ranks)
    goals = {}
    for points, _ in rounds[:-1]:
        assert sum(p.chains for p in points if p.steps > goals.get(p.model, 0)) >= ranks
        goals = {point.model: point.steps for point in points}


@pytest.mark.slow
def test_a_tiny_sign_of_one_phase_gets_the_steps_and_an_estimate_of_their_number():
    truth, guesses, shares = TwoPhases(signs=(0.001, 0.3)), [], []
    for seed in range(10):
        _, rounds = planned({0.4: truth}, seed, beta="4.8:5", target_error="beta_c=0.02")
        entries = [each.logbook.entries[0] for each in rounds]
        end, points = entries[-1].report, rounds[-1].points
        assert abs(end.value - truth.beta_c) < 4 * end.error
        guesses += (e.expected_steps / end.steps for e in entries if "one side" in e.report.remark)
        in_that_phase = [p for p in points if truth.upper_share(p.model.beta, sampled=True) < 0.1]
        shares.append(seconds_at(0.4, in_that_phase) / seconds_at(0.4, points))
    assert min(shares) > 1 / 2
    assert np.mean(shares) > 3 / 4
    assert 1 / 3 < np.median(guesses) < 3


def test_a_hopeless_mu_starves_no_other_and_ends_with_a_bound_on_its_cost():
    _, rounds = planned({0.0: NO_SIGN, 0.9: HOPELESS}, steps=12_000)
    good, hopeless = rounds[-1].logbook.reports
    assert good.reached
    assert hopeless.value is None
    assert hopeless.steps <= 12_000
    assert hopeless.remark.startswith("unresolved, and it needs at least")
    until = next(each for each in rounds if each.logbook.reports[0].reached).points
    assert seconds_at(0.9, until) < 4 * seconds_at(0.0, until)


@pytest.mark.slow
def test_the_neighbours_show_early_that_a_mu_is_hopeless():
    _, rounds = planned({0.4: LINE[0.4], 0.9: HOPELESS})
    assert rounds[-1].logbook.reports[1].steps < 10_000


@pytest.mark.parametrize(("beta", "wider"), [("4.5:4.95", "4.5:5.4"), slow("5.05:5.5", "4.6:5.5")])
def test_a_range_without_a_peak_is_reported_with_one_that_has_it(beta, wider):
    _, rounds = planned({0.0: NO_SIGN}, beta=beta)
    (report,) = rounds[-1].logbook.reports
    assert report.value is None
    assert report.remark.endswith(f"--beta {wider}")
    low, high = map(float, beta.split(":"))
    assert all(low <= point.model.beta <= high for point in rounds[-1].points)


@pytest.mark.slow
@pytest.mark.parametrize("beta", ["0:10", "4.97:5.03", "4.96:8"])
def test_a_very_wide_or_narrow_range_will_do(beta):
    (report,) = planned({0.0: NO_SIGN}, beta=beta)[1][-1].logbook.reports
    assert abs(report.value - 5) < 4 * report.error


def test_the_limit_on_the_steps_ends_a_scan_that_has_its_peak():
    _, rounds = planned({0.0: NO_SIGN}, steps=3000, target_error="beta_c=1e-4")
    (report,) = rounds[-1].logbook.reports
    assert (report.trusted, report.reached) == (True, False)
    assert report.remark.startswith("--steps 3000 ended the scan")
    assert report.steps < 3010
