"""The tutorial's own commands, run in its order, do what the page says."""

import re

import pytest

import hpcsubset

from support.pages import assert_only_figure, assert_shown_words_are_printed, run_page, step_with

pytestmark = [pytest.mark.tutorial, pytest.mark.timeout(3600)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def steps(folder):
    return run_page("tutorial.md", folder)


@pytest.fixture
def results(steps, folder):
    return lambda name: hpcsubset.analyze(folder / name)


def test_the_outputs_on_the_page_have_the_words_of_the_real_ones(steps):
    assert_shown_words_are_printed(steps)


def test_plain_reweighting_fails(steps, results):
    (point,) = results("plain.h5")
    assert "is compatible with zero" in step_with(steps, "--subset none").printed
    assert 0.4 < point.negative_weights / point.steps < 0.6
    (summed,) = results("auto.h5")
    rough, fine = point.observables["sign"], summed.observables["sign"]
    assert abs(rough.value - fine.value) < 4 * rough.error
    assert rough.error > max(fine.value, 10 * fine.error)


@pytest.mark.parametrize(
    ("name", "count", "target"), [("auto.h5", 1, 0.03), ("scan.h5", 20, 0.005)]
)
def test_the_densities_reach_their_target_and_agree_with_the_exact_ones(
    results, name, count, target
):
    points = results(name)
    assert len(points) == count
    for point in points:
        sign, density = point.observables["sign"], point.observables["density"]
        assert sign.value > 5 * sign.error
        assert density.error <= target
        assert abs(density.pull) < 4


def test_the_stopped_job_is_seen_and_then_finished(steps):
    assert step_with(steps, "--wall-time").exit_code == 75
    printed = step_with(steps, "hpcsubset status").printed
    assert re.search(r"scan.h5 +stopped .*Finished scan.h5", printed, re.S)


def test_the_figure_is_drawn(steps, folder):
    assert_only_figure(folder, "tutorial.png")


def test_the_gauge_action_has_no_exact_value_and_raises_the_plaquette(results):
    weaker, stronger = (point.observables for point in results("beta.h5"))
    assert stronger["plaquette"].value > weaker["plaquette"].value
    for each in (weaker, stronger):
        assert each["density"].exact is None
        assert each["density"].error <= 0.02


def test_the_derived_quantity_agrees_with_the_exact_one(steps):
    printed = step_with(steps, "difference.exact").printed
    value, digits, error, exact = re.search(r"(\S+\.(\d+))\((\d+)\) exact (\S+)", printed).groups()
    assert (
        abs(float(value) - float(exact)) < 4 * int(error) / 10 ** len(digits) < 0.2 * float(exact)
    )
