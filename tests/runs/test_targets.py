"""Target errors: the rule on histories made to order, and whole runs."""

import json
from dataclasses import replace

import numpy as np
import pytest

import hpcsubset
from hpcsubset import memory
from hpcsubset.cli.main import main
from hpcsubset.errors import InputError, SharedError
from hpcsubset.inputs.options import MAX_STEPS, read_targets
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.runs import choices, driver, stopping_rule
from hpcsubset.storage.runs import recovery
from hpcsubset.storage.runs.recovery import recover
from hpcsubset.storage.runs.run_file import read_run
from hpcsubset.storage.runs.status import Standing

from support.histories import UNSOLVED, made_up, noise
from support.runs import (
    TINY,
    StopAtLook,
    contents,
    folder_bytes,
    resume,
    run_alone,
    settings,
    steps_done,
)

EXACT_DENSITY = 0.9142688316133936  # of TINY


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def wanted(text):
    return read_targets("target_error", text)


def job(path, text, *points, **changes):
    return settings(path, *points, **{"steps": MAX_STEPS, "targets": wanted(text)} | changes)


def rule_at(text, length, earlier=None, ensemble="subset", model=UNSOLVED, **columns):
    first = {name: column[:length] for name, column in columns.items()}
    record = made_up(first, ensemble=ensemble, model=model)
    return rule_on(record, text, earlier)


def rule_on(record, text, earlier=None):
    point = replace(record.point, targets=wanted(text))
    found = stopping_rule._findings(replace(record, point=point))
    return stopping_rule._decide(point, found, earlier)


def last_test(text, **columns):
    """The one that ends these histories, or the last that they are long enough for."""
    test = rule_at(text, 128, **columns)
    while test.steps < test.next_steps <= len(columns["density"]):
        test = rule_at(text, test.next_steps, test, **columns)
    return test


@pytest.mark.parametrize(
    ("tau", "samples"), [(0.5, 400), pytest.param(4, 1600, marks=pytest.mark.slow)]
)
def test_the_true_error_meets_the_target_with_few_steps_to_spare(tau, samples):
    needed = 2 * tau * samples
    series = (noise(int(3 * needed), tau, seed) for seed in range(20))
    tests = [last_test(f"density={samples**-0.5}", density=each) for each in series]
    assert all(test.next_steps == test.steps for test in tests)
    assert all(test.errors["density"][1] <= samples**-0.5 for test in tests)
    assert 1 < np.mean([test.steps / needed for test in tests]) < 1.4


def test_an_error_that_has_only_just_dipped_below_the_target_is_tested_again():
    density = noise(4000)
    _, error = rule_at("density=1", 1000, density=density).errors["density"]
    barely = f"density={1.01 * error}"
    unplanned = rule_at(barely, 1000, density=density)
    assert unplanned.next_steps >= 1100
    earlier = replace(unplanned, steps=500, next_steps=1000, expected_steps=1000)
    assert rule_at(barely, 1000, earlier, density=density).next_steps == 1000
    assert rule_at(f"density={1.2 * error}", 1000, density=density).next_steps == 1000


def test_a_loose_target_still_waits_for_enough_independent_samples():
    test = last_test("density=100", density=noise(50_000, tau=20))
    assert test.next_steps == test.steps > 0.8 * 100 * 2 * 20


@pytest.mark.parametrize(
    ("columns", "doubt"),
    [
        ({"sign": np.resize([1, 1, -1, -1, 1, -1], 3000)}, "compatible with zero"),
        ({"sign": noise(3000, seed=1) - noise(3000, seed=1).mean() + 0.07}, "within 5 errors"),
        ({"accepted": np.zeros(3000)}, "no proposal was accepted"),
    ],
)
def test_an_error_that_cannot_be_trusted_never_ends_a_point(columns, doubt):
    columns = {"density": noise(3000)} | columns
    test = rule_at("density=1e9", 3000, ensemble="phase-quenched", **columns)
    assert doubt in test.doubts["density"]
    assert test.next_steps >= 4500


EMPTY_STRIP = Model(Lattice((64, 2)), mu=0.35, mass=0.1)  # whose exact density is 0.0071


@pytest.mark.parametrize(
    ("record", "doubt", "tight", "loose"),
    [
        (made_up({"density": 1e-6 * noise(3000) + (np.arange(3000) == 70)}), "rare", 1e-3, 0.01),
        (made_up({"density": 1e-4 * noise(1000)}, model=EMPTY_STRIP), "passages", 0.01, 0.02),
        (made_up({"density": noise(4000) + 30 * (np.arange(4000) < 8)}), "start", 0.09, 0.2),
        (
            made_up(*({"density": 0.2 * n + noise(2000, seed=n)} for n in range(2))),
            *("disagree", 0.1, 0.3),
        ),
    ],
)
def test_a_doubt_holds_a_point_back_only_if_it_matters_at_the_target(record, doubt, tight, loose):
    held, passed = (rule_on(record, f"density={size}") for size in (tight, loose))
    assert held.errors["density"][1] < tight
    assert doubt in held.doubts["density"]
    assert held.next_steps > record.chains[0].steps == passed.next_steps
    assert (passed.doubts, passed.given_up) == ({}, {})


def test_a_point_that_waits_for_a_rare_phase_expects_the_steps_to_visit_it():
    model, density = replace(EMPTY_STRIP, mu=0.33), 1e-9 * noise(200)
    share = hpcsubset.solve_exact("64x2", mu=0.33, mass=0.1).density / 3
    assert rule_at("density=1e-6", 200, model=model, density=density).expected_steps > 5 / share
    far = rule_at("density=1%", 200, model=replace(model, mu=0.28), density=1e-5 * density)
    assert "too rare" in far.given_up["density"]


def slow_plaquettes(chains, steps, seed=0):
    """The density is fast, but 1% of its variance follows a plaquette with tau_int = 30."""
    histories = []
    for number in range(seed * chains, (seed + 1) * chains):
        slow = noise(steps, 30, 2 * number)
        histories.append(
            {"plaquette": slow, "density": noise(steps, seed=2 * number + 1) + slow / 10}
        )
    return made_up(*histories)


@pytest.mark.parametrize(("chains", "steps"), [(1, 3000), (32, 200)])
def test_a_slow_plaquette_holds_back_its_own_target_but_not_the_density(chains, steps):
    test = rule_on(slow_plaquettes(chains, steps), "density=0.1,plaquette=10")
    assert list(test.doubts) == ["plaquette"]
    true = np.sqrt((1 + 0.01 * 60) / (chains * steps))
    tests = (rule_on(slow_plaquettes(chains, steps, seed), "density=0.1") for seed in range(10))
    errors = [each.errors["density"][1] for each in tests]
    assert np.mean(errors) == pytest.approx(true, rel=0.1)
    too_short = rule_on(slow_plaquettes(chains, steps // 8), "density=1")
    assert "too short" in too_short.doubts["density"]


@pytest.mark.parametrize("unit", [1e-13, 1e-60, 1e40])
def test_a_point_ends_at_the_same_step_for_values_of_any_size(unit):
    column = 1 + noise(5000)
    plain, scaled = (
        last_test("condensate=3%", density=column, condensate=u * column) for u in (1, unit)
    )
    assert 1000 < plain.steps == scaled.steps == scaled.next_steps
    assert not scaled.given_up


def test_either_of_two_targets_ends_a_point():
    ends = [
        last_test(text, density=shift + noise(5000))
        for shift, alone in ((0, "density=0.03"), (10, "density=0.5%"))
        for text in (alone, "density=0.5%,density=0.03")
    ]
    assert ends[0].next_steps == ends[1].steps > ends[2].next_steps == ends[3].steps
    assert not any(each.given_up for each in ends)


def test_a_target_below_an_error_that_no_steps_reduce_is_given_up(path):
    test = rule_at("density=1e-20", 500, density=3 + 1e-15 * noise(500))
    assert ("rounding error" in test.given_up["density"], test.next_steps) == (True, 500)
    flags = {"lattice": "2x2", "mu": 0.3, "mass": 0.1, "susceptibility": True, "seed": 1}
    (report,) = hpcsubset.run(**flags, target_error="susceptibility=1e-14", output=path).targets
    assert (report.reached, "systematic error" in report.remark) == (False, True)


def test_what_is_not_divided_by_the_sign_does_not_wait_for_it():
    columns = {"sign": np.sign(noise(2000, seed=1)), "phase_quenched_density": noise(2000)}
    text = "sign=0.1,phase_quenched_density=0.1"
    test = rule_at(text, 2000, ensemble="phase-quenched", **columns)
    assert (test.doubts, test.next_steps) == ({}, 2000)


@pytest.mark.parametrize("text", ["density=0.01", "density=1%"])
def test_a_hopeless_sign_gives_an_early_lower_bound_on_the_steps(text):
    def expected(seed, steps):
        signs = np.where(np.random.default_rng(seed).random(steps) < 0.51, 1.0, -1.0)
        column = signs + noise(steps, seed=seed + 100)  # a density of 1
        test = rule_at(text, steps, ensemble="phase-quenched", sign=signs, density=column)
        assert test.next_steps == 4 * steps
        return test.expected_steps if "compatible with zero" in test.doubts["density"] else None

    true = (1 / 0.02 / 0.01) ** 2
    bounds = list(filter(None, (expected(seed, 512) for seed in range(10))))
    assert len(bounds) > 7
    assert all(100 * 512 < bound < true for bound in bounds)


def test_a_sign_that_is_never_negative_needs_steps_in_proportion():
    test = last_test("sign=0.001", density=noise(20_000))
    assert 2300 < test.steps == test.next_steps < 3300  # its error is 2.3 / samples


def test_a_relative_target_is_given_up_on_zero_but_not_on_a_small_value():
    density = noise(10**5)
    zero = last_test("density=1%", density=density)
    assert "compatible with zero" in zero.given_up["density"]
    assert zero.steps == zero.next_steps < 10**4
    small = last_test("density=10%", density=density + 0.1)
    assert (small.given_up, small.next_steps) == ({}, small.steps)


def test_a_sign_that_is_exactly_one_is_no_obstacle():
    test = rule_at("density=10%", 1000, ensemble="phase-quenched", density=1 + noise(1000))
    assert test.next_steps == 1000


def test_a_history_without_a_mean_is_given_up():
    test = last_test("density=0.1", density=np.where(np.arange(500) == 3, np.nan, noise(500)))
    assert "NaN" in test.given_up["density"]
    assert test.next_steps == test.steps


def test_a_run_ends_with_the_errors_that_analyze_gives(path):
    shown = []
    given = job(path, "density=0.02,plaquette=3%", chains=2)
    outcome = run_alone(given, progress=lambda *now: shown.append(now))
    (point,) = hpcsubset.analyze(path)
    assert (outcome.finished, read_run(path).finished, point.warnings) == (True, True, ())
    assert outcome.steps_done == outcome.steps == point.steps
    for report in outcome.targets:
        estimate = point.observables[report.observable]
        assert (report.value, report.error) == (estimate.value, estimate.error)
        assert report.reached
    density, plaquette = outcome.targets
    assert 0.6 < max(density.error / 0.02, plaquette.error / plaquette.value / 0.03) <= 1
    assert shown[-1] == (point.steps + 8,) * 2
    assert list(path.parent.iterdir()) == [path]
    before = folder_bytes(path.parent)
    assert resume(path).targets == outcome.targets
    assert folder_bytes(path.parent) == before


def test_stops_do_not_change_where_each_point_ends(path):
    given = job(path, "density=3%", TINY, replace(TINY, mu=0.15))
    unbroken = path.with_name("unbroken.h5")
    run_alone(replace(given, output=unbroken))
    jobs = 1
    while not run_alone(given, stop=StopAtLook(25 * jobs)).finished:
        assert not read_run(path).finished
        jobs += 1
    assert jobs > 2
    assert contents(path) == contents(unbroken)
    assert steps_done(path)[0] < steps_done(path)[1]


def test_a_point_far_from_its_target_does_not_hold_up_the_others(path):
    run_alone(job(path, "density=1e-6", steps=200))
    run_alone(job(path, "density=1e-6", TINY, replace(TINY, mu=0.1)), stop=StopAtLook(40))
    far, added = steps_done(path)
    assert (far, added > 0) == (200, True)


def test_a_run_stopped_just_before_its_last_test_is_not_finished(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(driver, "next_tests", lambda index: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run_alone(job(path, "density=10", steps=100))
    assert (steps_done(path), read_run(path).finished) == ([100], False)
    assert resume(path).finished


def test_a_resume_may_raise_the_cap_tighten_the_target_and_add_chains(path):
    (capped,) = run_alone(job(path, "density=0.01", steps=200)).targets
    assert (read_run(path).finished, capped.reached, steps_done(path)) == (True, False, [200])
    assert "--steps 200 ended the point" in capped.remark
    assert resume(path, steps=MAX_STEPS).targets[0].reached
    (first,) = steps_done(path)
    assert resume(path, targets=wanted("density=0.5")).targets[0].reached
    assert (steps_done(path), read_run(path).points[0].point.targets[0].size) == ([first], 0.5)
    (tighter,) = resume(path, targets=wanted("density=0.005"), chains=2).targets
    assert tighter.reached
    assert tighter.error <= 0.005
    assert steps_done(path)[0] == steps_done(path)[1] > first


def test_targets_can_be_added_to_a_finished_run_and_removed_again(path):
    run_alone(settings(path, steps=600))
    assert resume(path, steps=MAX_STEPS, targets=wanted("density=0.1")).targets[0].reached
    assert steps_done(path) == [600]
    outcome = resume(path, steps=700, targets=())
    assert (outcome.steps_done, outcome.targets) == (700, ())


def test_the_first_test_comes_early_but_not_on_chains_that_are_too_short(path):
    point = job(path, "density=1").points[0]
    lengths = [Standing.of(replace(point, chains=n), [0] * n, None).goal for n in (1, 3, 1000)]
    assert lengths == [128, 43, 20]


def test_the_command_says_what_was_reached_and_what_is_missing(path, capsys):
    flags = "--lattice 2x2 --mu 0,0.3 --steps 500 --seed 1 --json --quiet"
    words = ["run", *flags.split(), "--target-error", "density=5%,plaquette=1e-5"]
    assert main([*words, "--output", str(path)]) == 0
    output, errors = capsys.readouterr()
    data = json.loads(output)
    assert data["finished"]
    assert [each["reached"] for each in data["targets"]] == [False, False, True, False]
    assert data["targets"][2]["error"] == data["points"][1]["observables"]["density"]["error"]
    zero, capped, _ = (line for line in errors.splitlines() if "target not reached" in line)
    assert "point 0, density 0, target 5%: it is zero here" in zero
    assert "target 1e-05: --steps 500 ended the point, which needs about" in capped


def test_progress_shows_the_present_error_and_the_time_left(path, capsys, monkeypatch):
    monkeypatch.setattr("hpcsubset.progress._log_pause", lambda elapsed: 0)
    flags = "--lattice 2x2 --mu 0.3 --seed 1 --target-error density=0.01"
    assert main(["run", *flags.split(), "--output", str(path)]) == 0
    lines = capsys.readouterr().err.splitlines()
    assert "no error is known yet" in lines[0]
    assert any(" left; density 0.9" in line and "target 0.01: as of step" in line for line in lines)
    assert recover(path, lambda key: False)[0].status.seconds_left == 0


def test_a_hopeless_point_is_named_early_with_what_it_would_cost(path, capsys):
    flags = "--lattice 8x8 --mu 0.4 --subset none --ensemble phase-quenched --seed 1 --steps 200"
    words = ["run", *flags.split(), "--target-error", "density=1e-4", "--quiet"]
    assert main([*words, "--output", str(path)]) == 0
    first = capsys.readouterr().err.splitlines()[0]
    assert "held back after 128 steps: the sign" in first
    assert "needs at least" in first


def test_a_scan_from_zero_ends_with_two_targets(path):
    given = {"lattice": "2x2", "mu": [0, 0.001, 0.6], "seed": 1, "output": path}
    reports = hpcsubset.run(**given, target_error="density=2%,density=0.005").targets
    assert [(each.reached, each.relative) for each in reports] == [
        *[(True, False), (True, False), (True, True)]
    ]
    assert all(each.excess <= 1 for each in reports)


def test_imaginary_parts_and_the_number_susceptibility_reach_their_targets(path):
    text = "density=0.01,imaginary_density=0.02,number_susceptibility=0.3"
    given = {"lattice": "2x2", "mu": [0, 0.2j], "mass": 0.5, "number_susceptibility": True}
    outcome = hpcsubset.run(**given, target_error=text, seed=1, chains=3, output=path)
    assert [each.reached for each in outcome.targets] == [True] * 6
    exact = hpcsubset.solve_exact("2x2", mu=0.2j, mass=0.5)
    for report in outcome.targets[4:]:
        assert abs(report.value - getattr(exact, report.observable)) < 4 * report.error


def test_a_history_past_the_memory_is_tested_in_pieces(path, monkeypatch):
    given = job(path, "density=0.01", chains=2)
    asked = []

    def read(path, only, steps):
        asked.append(steps)
        return read_run(path, only, steps)

    with monkeypatch.context() as patch:
        patch.setattr(stopping_rule, "room_alone", lambda: 400_000)
        patch.setattr(stopping_rule, "read_run", read)
        patch.setattr(recovery, "shortage", lambda needed, *_: needed > 200_000 and "is too large")
        (report,) = run_alone(given).targets
        with pytest.raises(InputError, match="too large"):
            read_run(path)
    assert asked[-1].start > report.steps / 4
    whole = hpcsubset.analyze(path)[0].observables["density"]
    assert (report.reached, report.value) == (True, pytest.approx(whole.value, rel=1e-12))
    assert report.error == pytest.approx(whole.error, rel=0.1)


def test_rank_0_may_use_the_memory_that_the_waiting_ranks_leave(monkeypatch):
    monkeypatch.setattr(memory, "_agreed", [])
    memory.agree_on_budget(100 * [[memory.Limit("the node", "node", 12 * 10**9, 10**8)]])
    assert memory.shortage(10**8, "an array")
    assert memory.room_alone() == 2 * 10**9


def test_what_goes_wrong_after_sampling_has_begun_is_a_failure_and_no_refusal(path, monkeypatch):
    monkeypatch.setattr(stopping_rule, "read_run", lambda *_: read_run(path.with_name("gone.h5")))
    with pytest.raises(SharedError, match="no such file"):
        run_alone(job(path, "density=1"))


def hundred_runs(folder, exact=EXACT_DENSITY, **flags):
    """How far each is from the exact density, and its error."""
    runs = (hpcsubset.run(**flags, seed=n, output=folder / f"{n}.h5") for n in range(100))
    reports = [each.targets[0] for each in runs]
    assert all(each.reached for each in reports)
    gaps, errors = np.array([(each.value - exact, each.error) for each in reports]).T
    pulls, steps = gaps / errors, np.mean([each.steps for each in reports])
    print(f"\n{flags}: {steps:.0f} steps, covered {np.mean(abs(pulls) < 1)}")
    print(f"mean pull {pulls.mean():.2f}, spread {pulls.std():.2f}")
    return gaps, errors


def runs_on_2x2(folder, target, subset, ensemble="subset"):
    flags = {"lattice": "2x2", "mu": 0.3, "subset": subset, "ensemble": ensemble}
    return hundred_runs(folder, **flags, target_error=target)


def assert_normal(pulls):
    assert abs(np.mean(abs(pulls) < 1) - 0.683) < 3 * 0.047  # the binomial error of 100 seeds
    assert abs(np.mean(pulls)) < 3 * 0.1
    assert abs(np.std(pulls) - 1) < 3 * 0.071


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("physics", "target", "chains"),
    [
        ({"lattice": "4x4", "mu": 0.3}, "density=1%", 8),
        ({"lattice": "16x2", "mu": 0.36, "mass": 0.1}, "density=6%,density=0.001", 1),  # the onset
    ],
)
def test_with_auto_the_error_bars_cover_the_exact_value(path, monkeypatch, physics, target, chains):
    """A pilot does not depend on the seed, so the first one serves all runs."""
    chosen, pilot = [], choices.choose_subset

    def once(*request, **options):
        if not chosen:
            chosen.append(pilot(*request, **options))
            print(f"\nauto chooses {chosen[0].model.subset}, {chosen[0].options.ensemble}")
        return chosen[0]

    monkeypatch.setattr(choices, "choose_subset", once)
    exact = hpcsubset.solve_exact(**physics).density
    flags = physics | {"subset": "auto", "target_error": target, "chains": chains}
    assert_normal(np.divide(*hundred_runs(path.parent, exact, **flags)))


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    ("target", "subset", "ensemble"),
    [
        ("density=0.015", "full", "subset"),
        ("density=1", "full", "subset"),  # the fewest samples that are ever accepted
        ("density=4%", "none", "phase-quenched"),
        ("density=3%", "drawn:9", "phase-quenched"),
        ("density=3%", "drawn:9", "subset"),
    ],
)
def test_error_bars_cover_the_exact_value_as_they_should(tmp_path, target, subset, ensemble):
    assert_normal(np.divide(*runs_on_2x2(tmp_path, target, subset, ensemble)))


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_with_heavy_tails_the_result_is_still_as_close_as_was_asked(tmp_path):
    """Where Re sigma changes sign, the variance diverges and the pulls are not normal. Runs that
    meet a spike go on for longer, which shifts the mean by about half an error."""
    gaps, errors = runs_on_2x2(tmp_path, "density=5%", "none")
    assert abs(np.mean(abs(gaps) < errors) - 0.683) < 3 * 0.047
    assert np.sqrt(np.mean(gaps**2)) / (0.05 * EXACT_DENSITY) < 1 + 3 * 0.071
