"""The rates that docs/internals/errors.md quotes: `pytest -m slow -s` prints them."""

import numpy as np
import pytest

from hpcsubset.analysis.point import analyze_point

from support.agreement import slow
from support.histories import made_up, noise

TAU = 4


def analysed(lengths, seed, heights=(0,), discard=0):
    """Each chain relaxes from one of these heights, in standard deviations, like its noise."""
    chains = []
    for number, steps in enumerate(lengths):
        start = heights[number % len(heights)] * np.exp(-np.arange(steps) / TAU)
        chains.append({"plaquette": 0.4 + 0.01 * (noise(steps, TAU, [seed, number]) + start)})
    return analyze_point(made_up(*chains).without_first(discard))


def advice(result):
    return next((text for text in result.warnings if "not thermalised" in text), "")


LENGTHS = {"one": [3000], "six": [300] * 6, "short": [60] * 30, "uneven": [2000, 200, 50, 20]}


@pytest.mark.parametrize(("kind", "seeds"), [("six", 10), *(slow(kind, 300) for kind in LENGTHS)])
def test_it_finds_a_start_that_shifts_the_mean_by_an_error_and_rarely_cries_wolf(kind, seeds):
    lengths = LENGTHS[kind]
    height = np.sqrt(2 * TAU * sum(lengths)) / (TAU * len(lengths))
    cases = {"sound": (0,), "cold": (height,), "hot and cold": (2 * height, -2 * height)}
    rates = {
        name: np.mean([bool(advice(analysed(lengths, seed, heights))) for seed in range(seeds)])
        for name, heights in cases.items()
    }
    print(kind, f"from {height:.1f} standard deviations", rates)
    assert rates["sound"] < 0.02
    # The short chains start one standard deviation off, which 30 of them can barely show.
    assert min(rates["cold"], rates["hot and cold"]) > (1 / 3 if kind == "short" else 0.9)


def test_following_the_advice_removes_the_warning_and_the_shift():
    first = analysed([300] * 6, 1, (14,))
    later = analysed([300] * 6, 1, (14,), discard=int(advice(first).split()[-1]))
    assert not advice(later)
    assert later.observables["plaquette"].against(0.4).pull == pytest.approx(0, abs=3)


def test_one_early_step_in_the_tail_of_a_skewed_history_is_no_alarm():
    plaquettes = 0.4 + 0.01 * noise(1000)
    plaquettes[0] = 0.33
    assert not advice(analyze_point(made_up({"plaquette": plaquettes})))
