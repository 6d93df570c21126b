"""The tutorial's own commands, run in its order, do what the page says.

Its `sh` and `python` blocks are run, its `toml` block is saved, and each `text` block is compared
with the output before it. HPCSUBSET_TUTORIAL_BIN names the `bin` folder of the installation to use.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from matplotlib.image import imread

import hpcsubset

from support.launch import environment

pytestmark = [pytest.mark.tutorial, pytest.mark.timeout(3600)]

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
BIN = os.environ.get("HPCSUBSET_TUTORIAL_BIN") or str(Path(sys.executable).parent)


class Step(NamedTuple):
    code: str
    exit_code: int
    printed: str
    shown: str = ""  # on the page


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def steps(folder):
    env = environment({"PATH": BIN + os.pathsep + os.environ["PATH"], "PYTHONPATH": None})
    programs = {"sh": ["bash", "-ec"], "python": [f"{BIN}/python", "-c"]}
    done = []
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", PAGE.read_text(), re.M | re.S):
        if language == "toml":
            (folder / "scan.toml").write_text(code)
        elif language == "text":
            done[-1] = done[-1]._replace(shown=code)
        else:
            command = [*programs[language], code]
            job = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
            done.append(Step(code, job.returncode, job.stderr + job.stdout))
            print(f"{code}\n{done[-1].printed}")
            assert job.returncode == (75 if "--wall-time" in code else 0)
    return done


@pytest.fixture
def results(steps, folder):
    return lambda name: hpcsubset.analyze(folder / name)


def step_with(steps, text):
    (step,) = (each for each in steps if text in each.code)
    return step


def words(text):
    return set(re.findall(r"[A-Za-z_]{4,}", text))


def test_the_outputs_on_the_page_have_the_words_of_the_real_ones(steps):
    shown = [step for step in steps if step.shown]
    assert shown
    assert [words(step.shown) - words(step.printed) for step in shown] == [set()] * len(shown)


def test_plain_reweighting_fails(steps, results):
    (point,) = results("plain.h5")
    assert "is compatible with zero" in step_with(steps, "--subset none").printed
    assert 0.4 < point.negative_weights / point.steps < 0.6
    assert point.observables["density"].error > 10 * 0.03  # what the next section reaches
    (summed,) = results("auto.h5")
    rough, fine = point.observables["sign"], summed.observables["sign"]
    assert abs(rough.value - fine.value) < 4 * rough.error
    assert rough.error > max(fine.value, 10 * fine.error)


@pytest.mark.parametrize(("name", "count", "target"), [("auto.h5", 1, 0.03), ("scan.h5", 9, 0.01)])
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
    (figure,) = (folder / "figures").glob("against_mu*.png")
    assert figure.with_suffix(".pdf").exists()
    drawn, shown = imread(figure), imread(PAGE.parent / "figures" / "tutorial.png")
    assert drawn.shape == shown.shape
    assert drawn.std() == pytest.approx(shown.std(), rel=0.3)


def test_the_gauge_action_has_no_exact_value_and_raises_the_plaquette(results):
    weaker, stronger = (point.observables for point in results("beta.h5"))
    assert stronger["plaquette"].value > weaker["plaquette"].value
    for each in (weaker, stronger):
        assert each["density"].exact is None
        assert each["density"].error <= 0.02


def test_the_smallest_wilson_loop_is_the_plaquette(steps):
    printed = step_with(steps, "def wilson_loop").printed
    assert "Warning" not in printed  # such as that the function is not gauge invariant
    plaquette, *loops = re.findall(r"^(?:plaquette|loop \dx\d) (\S+)\((\d+)\)", printed, re.M)
    assert loops[0] == plaquette
    first, second, third = (float(value) for value, _ in loops)
    assert first > second > third
