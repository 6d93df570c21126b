"""Peaks against a model whose transition is known, and the traps that make false ones."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.analysis.beta.line import find_lines
from hpcsubset.analysis.beta.scan import BetaScan
from hpcsubset.analysis.beta.transition import PeakSearch
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.api.plot import save_figures
from hpcsubset.display.spreadsheet import line_csv
from hpcsubset.display.tables import table

from support.agreement import assert_covers, slow
from support.two_phases import NO_SIGN, TwoPhases

SIGNED = TwoPhases()
HOPELESS = TwoPhases(signs=(0.0005, 0.002))


def transition(truth, betas, steps, seed=1, **physics):
    return PeakSearch(truth.scan(betas, steps, seed, **physics)).transition()


def advised_betas(found):
    return list(map(float, re.findall(r"a run at beta = (\d+\.?\d*)", found.warnings[0])))


def has_no_value(found):
    return {each.value for each in found.observables.values()} == {None}


@pytest.mark.parametrize(
    ("truth", "betas"),
    [
        slow(SIGNED, (4.87, 4.92, 4.95)),
        slow(NO_SIGN, (4.98, 5.02, 5.06)),
        slow(TwoPhases(jump=24, spread=14, tau=4, signs=(0.2, 0.6)), (4.78, 4.9, 5.02)),
    ],
)
def test_the_errors_cover_the_truth(truth, betas):
    pulls = defaultdict(list)
    for seed in range(100):
        found = transition(truth, betas, 3000, seed).observables
        for name, exact in truth.exact_transition().items():
            if found[name].varies:
                pulls[name].append(found[name].against(exact).pull)
    assert len(pulls["beta_c"]) > 95
    for each in pulls.values():
        if len(each) > 95:
            assert_covers(each)


def test_every_result_is_that_of_the_closed_form():
    found = transition(SIGNED, (4.87, 4.92, 4.95), 20_000)
    assert not found.warnings
    for name, exact in SIGNED.exact_transition().items():
        each = found.observables[name]
        assert abs(each.value - exact) < 4 * each.error < 0.15 * exact, name


@pytest.mark.parametrize("seed", [1, 2, 3, *map(slow, range(4, 20))])
@pytest.mark.parametrize("betas", [[4.82, 4.86, 4.9, 4.94], [5.05, 5.1, 5.15]])
def test_the_end_of_the_range_is_no_peak_and_the_advice_leads_to_it(betas, seed):
    found = transition(NO_SIGN, betas, 2000, seed)
    assert has_no_value(found)
    assert not any(min(betas) <= beta <= max(betas) for beta in advised_betas(found))
    for _ in range(4):
        if has_no_value(found):
            found = transition(NO_SIGN, betas := [*betas, *advised_betas(found)], 2000, seed)
    assert abs(found.observables["beta_c"].against(5.0).pull) < 4


@pytest.mark.parametrize(
    ("truth", "betas", "steps"),
    [
        (TwoPhases(signs=(0.003, 0.3)), (4.55, 4.62, 4.68, 4.74, 4.81), 1500),
        (HOPELESS, (4.74, 4.78, 4.82), 600),
        (NO_SIGN, (4.5, 4.55, 4.6), 300),
        (TwoPhases(4.85, signs=(1e-4, 0.3)), (4.88, 4.92, 4.96, 5.0), 800),
    ],
    ids=[
        "a sign of 0.003",
        "a sign within its error of 0",
        "no transition nearby",
        "one lost phase",
    ],
)
@pytest.mark.parametrize("seeds", [10, slow(300)])
def test_noise_makes_no_peak(truth, betas, steps, seeds):
    """A fall of three errors on both sides is chance in about one flat scan of a thousand."""
    found = [transition(truth, betas, steps, seed) for seed in range(seeds)]
    refused = [each for each in found if has_no_value(each)]
    assert seeds - len(refused) <= seeds // 300
    assert all(each.warnings[0].startswith("no peak") for each in refused)


def test_a_maximum_counts_only_once_the_sign_is_resolved_on_both_flanks():
    truth, betas = TwoPhases(signs=(0.0015, 0.3)), (4.87, 4.9, 4.94, 4.98)
    early = [transition(truth, betas, 1500, seed, subset="reflected:1024") for seed in range(8)]
    pulls = [each.observables["beta_c"].against(4.9).pull for each in early]
    assert pulls.count(None) > 4
    assert all(abs(pull or 0) < 4 for pull in pulls)
    assert any("sign is not resolved below" in "".join(each.warnings) for each in early)
    late = transition(truth, betas, 12_000, subset="reflected:4194304")
    assert abs(late.observables["beta_c"].against(4.9).pull) < 4


def test_a_jump_between_two_runs_is_pointed_out():
    found = transition(NO_SIGN, (4.8, 4.84, 5.16, 5.2), 500)
    assert has_no_value(found)
    assert advised_betas(found) == [5.0]


def test_chains_that_stay_in_their_phases_are_not_trusted():
    found = [transition(replace(NO_SIGN, tau=1e5), (4.98, 5.0, 5.02), 1000, s) for s in range(10)]
    assert any(not has_no_value(each) for each in found)
    assert all(has_no_value(each) or "few passages" in each.warnings[0] for each in found)


@pytest.mark.parametrize("steps", [0, 1, 4, 30])
def test_very_short_runs_say_what_they_need(steps):
    records = [SIGNED.run(beta, 30).without_first(30 - steps) for beta in (4.88, 4.92)]
    scan = BetaScan(records)
    assert has_no_value(found := PeakSearch(scan).transition())
    assert found.warnings
    assert scan.reweighted(4.9).warnings


def test_a_lattice_whose_time_is_long_is_pointed_out():
    lattice = replace(SIGNED.run(5, 1).model.lattice, extents=(16, 2, 2, 4))
    found = transition(NO_SIGN, (4.98, 5.02), 3000, lattice=lattice)
    assert "time is not the shortest direction" in found.warnings[-1]


@pytest.fixture(scope="module")
def peak():
    return transition(NO_SIGN, (4.98, 5.02), 3000)


def line_through(peak, points, **physics):
    """`points` has an estimate of beta_c for each mu."""
    for mu, beta_c in points.items():
        model = replace(peak.model, mu=mu, **physics)
        parameters = {
            name: (peak.parameters | model.parameters())[name] for name in peak.parameters
        }
        observables = peak.observables | {"beta_c": beta_c}
        yield replace(peak, model=model, parameters=parameters, observables=observables)


def test_the_curvature_is_fitted_up_to_the_roberge_weiss_point(peak):
    exact = {mu: 5 - 0.04 * ((4 * mu) ** 2).real for mu in (0.25j, 0.0, 0.25)}
    points = {mu: Estimate(value, 0.003) for mu, value in exact.items()}
    points |= {0.5j: Estimate(5.0, 0.003), 0.6: Estimate()}
    (line,) = find_lines(list(line_through(peak, points)))
    assert [each.value for each in line.fit.coefficients] == pytest.approx([5, -0.04])
    assert [each.error for each in line.fit.coefficients] == pytest.approx(0.003 / np.sqrt([3, 2]))
    assert "beta_c = 5.0000(17) - 0.0400(21) (mu/T)^2" in table(line.transitions)
    assert len(line_csv(line.transitions).splitlines()) == 6


def test_a_line_that_bends_gets_a_further_term(peak):
    squares = {mu: (4 * mu) ** 2 for mu in (0.0, 0.2, 0.3, 0.4, 0.5)}
    points = {mu: Estimate(5 - 0.03 * x - 0.01 * x**2, 0.001) for mu, x in squares.items()}
    (line,) = find_lines(list(line_through(peak, points)))
    assert [each.value for each in line.fit.coefficients] == pytest.approx([5, -0.03, -0.01])


def test_the_figure_has_a_line_for_each_mass_and_survives_scans_without_a_peak(peak, tmp_path):
    points = {0.2j: Estimate(5.02, 0.003), 0.3: Estimate(4.95, 0.003), 0.5: Estimate()}
    both = [each for mass in (0.05, 0.1) for each in line_through(peak, points, mass=mass)]
    assert [len(line.transitions) for line in find_lines(both)] == [3, 3]
    save_figures(both, tmp_path / "both.pdf")
    save_figures([transition(HOPELESS, (4.8,), 50)], tmp_path / "none.pdf")
    assert (tmp_path / "both.pdf").stat().st_size > (tmp_path / "none.pdf").stat().st_size
