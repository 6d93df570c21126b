import json
from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.analysis.point import analyze_point
from hpcsubset.display import tables
from hpcsubset.display.spreadsheet import as_csv
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model

from support.histories import made_up, noise, sampled

SMALL = Model(Lattice((2, 2)), mu=0.4, mass=0.1)


def warnings_of(*histories, **settings):
    return " | ".join(analyze_point(made_up(*histories, **settings)).warnings)


@pytest.mark.parametrize(
    ("subset", "ensemble"), [("full", "subset"), ("none", "subset"), ("none", "phase-quenched")]
)
def test_reweighted_values_agree_with_the_exact_ones(subset, ensemble):
    model = replace(SMALL, subset=subset)
    result = analyze_point(sampled(model, 500, chains=2, ensemble=ensemble, susceptibility=True))
    assert (result.steps, result.chains, result.warnings) == (1000, 2, ())
    assert (result.negative_weights > 0) == (subset == "none")
    for name in ("density", "condensate", "susceptibility"):
        each = result.observables[name]
        assert abs(each.pull) < 4
        assert each.error < 0.1 * each.exact


def test_the_susceptibility_has_the_error_of_a_jackknife():
    condensate = 1 + 0.3 * noise(4000)
    curvature = 20 * condensate + noise(4000, seed=1)
    result = analyze_point(made_up({"condensate": condensate, "mass_curvature": curvature}))
    first, second = ((column.sum() - column) / 3999 for column in (curvature, condensate))
    jackknife = first - 8 * second**2
    assert result.observables["susceptibility"].value == pytest.approx(jackknife.mean(), rel=1e-6)
    error = jackknife.std() * np.sqrt(3999)
    assert result.observables["susceptibility"].error == pytest.approx(error, rel=0.1)


def test_a_column_that_only_some_chains_have_is_averaged_over_those():
    both = {"condensate": 1 + noise(300), "mass_curvature": 20 + noise(300, seed=1)}
    alone = analyze_point(made_up(both)).observables
    merged = analyze_point(made_up(both, {"condensate": 1 + noise(300, seed=2)})).observables
    assert merged["susceptibility"] == alone["susceptibility"]
    assert merged["condensate"].error < alone["condensate"].error


@pytest.mark.parametrize("tau", [0.5, 10.0])
@pytest.mark.parametrize("column", ["density", "log_weight"])
def test_a_sign_that_never_changed_gets_a_binomial_bound(column, tau):
    result = analyze_point(made_up({column: noise(30_000, tau)}))
    assert result.effective_samples == pytest.approx(30_000 / (2 * tau), rel=0.25)
    negative = (1 - result.sign_lower_bound) / 2
    assert (1 - negative) ** result.effective_samples == pytest.approx(0.05)
    sign = result.observables["sign"]
    assert sign.value == 1
    assert 0 < sign.error < 1 - result.sign_lower_bound


def test_a_sign_that_changed_or_is_a_mean_phase_gets_no_bound():
    signs = np.r_[-1, np.ones(999)]
    result = analyze_point(made_up({"sign": signs, "density": signs * noise(1000)}))
    assert (result.negative_weights, result.sign_lower_bound) == (1, None)
    assert result.observables["sign"].error == pytest.approx(0.002, rel=0.05)
    phases = made_up({"sign": 0.5 + 0.01 * noise(1000)}, ensemble="phase-quenched")
    assert analyze_point(phases).sign_lower_bound is None


def test_constant_observables_get_no_pull_and_no_warning():
    result = analyze_point(sampled(Model(Lattice((2, 2))), 400, chains=2))
    for name in ("density", "condensate"):
        assert (result.observables[name].exact, result.observables[name].pull) == (0, None)
    assert result.warnings == ()


def test_sound_chains_get_no_warning():
    assert not warnings_of(*({"density": noise(2000, 3.0, seed)} for seed in range(8)))


def test_a_short_run_is_flagged():
    assert "too short" in warnings_of({"density": noise(60)})
    assert "too short" in warnings_of({"density": noise(2000, 50.0)})
    assert "too short" in warnings_of(*({"density": noise(6, seed=seed)} for seed in range(100)))


def test_an_error_that_rests_on_rare_steps_is_flagged():
    spiked = {every: (np.arange(3000) % every == 0) + 1e-4 * noise(3000) for every in (1000, 50)}
    assert "rare steps" in warnings_of({"density": spiked[1000]})
    assert not warnings_of({"density": spiked[50]})


@pytest.mark.parametrize("spread", [1.0, 0.0])
def test_chains_that_disagree_are_flagged(spread):
    chains = [{"density": shift + spread * noise(2000, seed=shift)} for shift in (0, 1)]
    assert "disagree on density" in warnings_of(*chains)


def test_a_sign_compatible_with_zero_is_flagged():
    assert "compatible with zero" in warnings_of({"sign": np.sign(noise(1001))})
    assert "compatible with zero" in warnings_of({"sign": [1, -1] * 500})
    assert not warnings_of({"sign": np.sign(1 + noise(1001))})


def test_a_chain_that_never_moved_has_no_errors():
    result = analyze_point(made_up({"density": np.ones(500), "accepted": np.zeros(500)}))
    assert [each.error for each in result.observables.values()] == [None, None]
    assert result.sign_lower_bound is None
    assert "no proposal was accepted" in result.warnings[0]


def test_a_value_far_from_the_exact_one_is_flagged():
    assert "errors from the exact" in warnings_of({"density": noise(1000)}, model=SMALL)
    assert "never moved" in warnings_of({"density": np.zeros(1000)}, model=SMALL)


def test_numbers_lost_to_rounding_are_flagged():
    assert "signs are unknown" in warnings_of({"rounding": np.r_[2, np.zeros(999)]})
    assert "NaN" in warnings_of({"density": np.r_[np.nan, noise(999)]})


def test_a_slow_exact_result_is_left_out_and_offered():
    point = made_up({"density": noise(1000)}, model=Model(Lattice((8, 6)), subset="tslice"))
    result = analyze_point(point)
    assert result.observables["density"].exact is None
    assert "--exact always" in result.notes[0]
    assert analyze_point(point, exact="never").notes == ()


@pytest.mark.parametrize("steps", range(7))
@pytest.mark.parametrize("observables", [True, False])
def test_the_shortest_runs_can_be_reported(steps, observables):
    extras = (
        dict.fromkeys(("canonical", "susceptibility"), True) if observables else {"observables": ()}
    )
    result = analyze_point(sampled(SMALL, steps, warmup=4, **extras))
    entry = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert entry["steps"] == steps
    assert (entry["observables"]["sign"]["value"] is None) == (steps == 0)
    assert (entry["observables"]["sign"]["error"] is None) == (steps < 5)
    assert "warning" in tables.table([result])
    assert len(as_csv([result]).splitlines()) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subset", "options"),
    [("full", {}), ("none", {}), ("full", {"proposal": "plain"})],
    ids=["positive", "reweighted", "autocorrelated"],
)
def test_error_bars_cover_the_exact_value_two_times_in_three(subset, options):
    model = replace(SMALL, subset=subset)
    results = [analyze_point(sampled(model, 3000, seed=seed, **options)) for seed in range(100)]
    for name in ("density", "condensate"):
        pulls = np.array([result.observables[name].pull for result in results])
        covered = np.count_nonzero(np.abs(pulls) < 1)
        print(f"{name}: {covered} of 100 covered, pulls {pulls.mean():+.2f} +- {pulls.std():.2f}")
        assert abs(covered - 68.3) < 3 * 4.65  # the binomial standard deviation
        # Not the mean pull: with a skewed history, low values come with small errors.
        gaps = pulls * [result.observables[name].error for result in results]
        assert abs(gaps.mean()) < 4 * gaps.std() / 10
        assert 0.78 < pulls.std() < 1.25
