"""The whole command on 2x2x2x2, where a step takes a millisecond and the peak is broad."""

import json
import math
import shutil
from pathlib import Path
from shlex import split

import pytest

import hpcsubset
from hpcsubset.cli.main import main

from support.agreement import assert_covers
from support.launch import launch, started, wait_for
from support.runs import contents, folder_bytes

SMALL = "--lattice 2x2x2x2 --mass 0.1 --beta 2.5:6 --target-error beta_c=0.1 --seed 1 --output line"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with one scan, and the outcome of its job."""
    folder = tmp_path_factory.mktemp("transition") / "line"
    request = {"lattice": "2x2x2x2", "mass": 0.1, "beta": (2.5, 6), "seed": 1}
    return folder, hpcsubset.transition(**request, target_error={"beta_c": 0.1}, output=folder)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, code=0):
        found, (output, errors) = main(split(line)), capsys.readouterr()
        assert found == code, errors
        return json.loads(output) if "--json" in line and output else output + errors

    return call


def test_analyze_finds_in_the_folder_what_the_job_has_found(finished, command):
    folder, outcome = finished
    (found,), (target,) = outcome.transitions, outcome.targets
    assert (outcome.finished, target.reached, found.warnings) == (True, True, ())
    assert abs(found.observables["beta_c"].value - 4.22) < 4 * target.error <= 0.4
    assert command(f"analyze {folder}/runs.h5 --transition --json") == [found.summary()]
    assert "beta" not in found.parameters
    (status,) = command(f"status {folder} --json")
    assert (status["state"], status["steps"]) == ("finished", found.steps)


def test_the_progress_counts_the_measured_steps_and_never_goes_back(finished, tmp_path):
    shutil.copytree(finished[0], tmp_path / "line")
    shown, more = [], {"mu": 0.3, "steps": 1000, "output": tmp_path / "line", "resume": True}
    outcome = hpcsubset.transition(**more, progress=lambda done, total: shown.append(done))
    assert shown == sorted(shown)
    assert shown[0] == finished[1].targets[0].steps
    assert shown[-1] == sum(each.steps for each in outcome.targets)


def test_stopped_jobs_make_the_same_runs_as_one_that_is_not(finished, command):
    first = command(f"transition {SMALL} --wall-time 0.2 --json", 75)
    assert (first["finished"], first["targets"][0]["reached"]) == (False, False)
    assert command("status line --json")[0]["state"] == "stopped"
    while not hpcsubset.transition(output="line", resume=True, wall_time=0.8).finished:
        pass
    assert contents(Path("line/runs.h5")) == contents(finished[0] / "runs.h5")


def test_a_resume_adds_a_mu_and_a_finished_job_does_nothing(finished, command):
    shutil.copytree(finished[0], "line")
    before = folder_bytes(Path("line"))
    assert command("transition --output line --resume --dry-run --json")["core_seconds"] == 0
    assert "beta_c" in command("transition --output line --resume")
    assert folder_bytes(Path("line")) == before
    Path("more.toml").write_text('mu = "0.3j"\noutput = "line"\nresume = true\nplot = "line.pdf"')
    job = command("transition more.toml --json")
    old, new = job["transitions"]
    assert old["observables"] == finished[1].transitions[0].summary()["observables"]
    assert (new["parameters"]["mu"], job["targets"][1]["reached"]) == ([0, 0.3], True)
    assert job["fits"][0]["degrees_of_freedom"] == 0
    assert Path("line.pdf").stat().st_size


def test_a_lost_logbook_loses_no_samples(finished, command):
    shutil.copytree(finished[0], "line")
    Path("line/transition.json").write_text("{")
    assert "remove it and resume" in command("transition --output line --resume", 2)
    Path("line/transition.json").unlink()
    (found,) = command(f"transition {SMALL} --resume --json")["transitions"]
    assert finished[1].transitions[0].steps <= found["steps"] < 2 * finished[1].transitions[0].steps


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "holds a transition: add --resume"),
        ("--resume --mass 0.2", "with mass 0.1,0.2 to add"),
        ("--resume --flavours 2", "has flavours 1, not 2"),
        ("--resume --seed 2", "has seed 1, not 2"),
        ("--resume --subset drawn:9", "none, collective or reflected"),
        ("--resume --beta 4", "a range low:high"),
        ("--resume --beta 6:2.5", "is empty"),
        ("--resume --target-error plaquette=0.1", "that of beta_c"),
        ("--resume --plot line/runs.h5/figure.png", "needs a folder"),
        ("--output other --lattice 8 --beta 1:2", "only one direction"),
        ("--output other --lattice 4x4", "no beta was given"),
        ("--output other --resume", "no transition in other to resume"),
        ("--output runs --lattice 4x4 --beta 1:2", "belongs to no transition"),
        ("--output line/runs.h5 --lattice 4x4 --beta 1:2", "must be a folder"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(finished, command, flags, cause):
    shutil.copytree(finished[0], "line")
    Path("runs").mkdir()
    Path("runs/mine.h5").write_text("another run")
    before = folder_bytes(Path())
    assert cause in command(f"transition {'--output line' * ('--output' not in flags)} {flags}", 2)
    assert folder_bytes(Path()) == before
    assert not Path("other").exists()


def test_a_dry_run_gives_a_lower_bound_and_writes_nothing(command):
    forecast = command(f"transition {SMALL} --mu 0,0.3 --dry-run --json")
    assert [each["is_lower_bound"] for each in forecast["points"]] == [True, True]
    assert forecast["core_seconds"] > 0
    assert not list(Path().iterdir())


@pytest.mark.slow
@pytest.mark.mpirun
def test_a_killed_job_goes_on_with_other_ranks_and_a_tighter_target(command):
    words = ["transition", *split(SMALL), "--mu", "0,0.5", "--checkpoint-every", "0.2", "--resume"]
    with started(*words, ranks=2) as job:
        wait_for(Path("line/runs.h5").exists, job)
        wait_for(lambda: command("status line --json")[0]["steps_done"] > 900, job)
        (status,) = command("status line --json")
    assert (status["state"], status["finished"]) == ("running", False)
    tighter = "transition --output line --resume --target-error beta_c=0.05 --json --quiet"
    done = launch(*split(tighter), ranks=3)
    assert (done.returncode, done.stderr) == (0, "")
    targets = json.loads(done.stdout)["targets"]
    assert all(each["reached"] and each["error"] <= 0.05 for each in targets)


@pytest.mark.slow
def test_the_errors_of_real_jobs_cover_their_common_mean(tmp_path):
    request = {"lattice": "2x2x2x2", "mass": 0.1, "beta": (2.5, 6), "mu": 0.5}
    found = [
        hpcsubset.transition(**request, target_error="beta_c=0.06", seed=seed, output=folder)
        for seed in range(100)
        for folder in [tmp_path / str(seed)]
    ]
    (truth,) = hpcsubset.analyze([tmp_path / str(seed) for seed in range(100)], transition=True)
    exact = truth.observables["beta_c"].value
    assert_covers([(each.targets[0].value - exact) / each.targets[0].error for each in found])


@pytest.mark.slow
def test_imaginary_mu_continues_to_real_mu_up_to_mu_over_t_of_1(command):
    """Nt is 2. The line through mu = 0 and imaginary mu predicts the peaks at real mu."""
    flags = "--lattice 2x2x2x2 --mass 0.1 --beta 2.5:6 --target-error beta_c=0.012 --seed 1"
    job = command(f"transition {flags} --mu 0,0.25j,0.35j --json")
    (constant, slope), (fit,) = job["fits"][0]["coefficients"], job["fits"]
    assert fit["chi_square"] < 12
    for each in command("transition --resume --mu 0.35,0.5 --json")["transitions"][3:]:
        square, found = (2 * each["parameters"]["mu"]) ** 2, each["observables"]["beta_c"]
        error = math.hypot(found["error"], constant["error"] + square * slope["error"])
        assert abs(constant["value"] + square * slope["value"] - found["value"]) < 4 * error
