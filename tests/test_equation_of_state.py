"""The commands of "From a scan to the equation of state" do what the page says."""

import re

import numpy as np
import pytest
from scipy.optimize import newton

import hpcsubset

from support.pages import assert_only_figure, assert_shown_words_are_printed, run_page, step_with

pytestmark = [pytest.mark.tutorial, pytest.mark.timeout(3600)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("equation-of-state")


@pytest.fixture(scope="module")
def steps(folder):
    return run_page("equation-of-state.md", folder)


def test_the_outputs_on_the_page_have_the_words_of_the_real_ones(steps):
    assert_shown_words_are_printed(steps)


@pytest.mark.parametrize(
    ("file", "names"),
    [
        ("scan.h5", ["pressure", "density", "number_susceptibility"]),
        ("imaginary.h5", ["pressure", "imaginary_density"]),
    ],
)
def test_the_thermodynamics_is_the_exact_one(steps, folder, file, names):
    _, *points = hpcsubset.analyze(folder / file)
    assert max(abs(point.observables[name].pull) for point in points for name in names) < 4.5
    pressure = points[-1].observables["pressure"]
    assert pressure.error < 0.05 * abs(pressure.exact)


def test_the_phase_quenched_density_rises_too_early(steps, folder):
    (point,) = hpcsubset.analyze(folder / "scan.h5", select="mu=0.3")
    assert point.observables["phase_quenched_density"].value > 0.5
    assert point.observables["density"].exact < 0.01


def test_the_lee_yang_zero_is_that_of_the_exact_partition_function(steps):
    terms = hpcsubset.solve_exact("4x4", mass=0.1).canonical
    printed = re.findall(r"^\w+ (0\.(\d+))\((\d+)\)", step_with(steps, "np.roots").printed, re.M)
    found = [float(value) for value, _, _ in printed]
    errors = [int(error) / 10 ** len(digits) for _, digits, error in printed]
    zero = newton(
        lambda mu: sum(z.sign * np.exp(z.log_z + 12 * b * mu) for b, z in terms.items()),
        complex(*found),
    )
    for value, error, exact in zip(found, errors, (zero.real, zero.imag), strict=True):
        assert abs(value - exact) < 4 * error < 0.1 * exact


def test_the_taylor_coefficients_are_the_exact_ones(steps, folder):
    (point,) = hpcsubset.analyze(folder / "taylor.h5")
    assert max(abs(point.cumulants[order].pull) for order in (2, 4, 6, 8)) < 4.5


def test_the_figure_is_drawn(steps, folder):
    assert_only_figure(folder, "equation-of-state.png")
