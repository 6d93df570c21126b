import json
import shlex
import signal

import pytest

from hpcsubset.cli.main import main
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.version import VERSION

from support.launch import launch
from support.runs import stored_settings

SHORT = "--steps 3 --warmup 2 --quiet"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.parametrize(
    "flags",
    [
        "--lattice 4x2 --mu -0.3 --flavours 2",
        "--Lattice 4 x 2 --MU=-3e-1 --flavors 2",
        "--lattice [4, 2] --mu -.3 --flavours 2 --checkpoint_every 01:30:00 --wall-time 90m",
        "--lattice 4\N{MULTIPLICATION SIGN}2 --mu \N{MINUS SIGN}0.3 --flavours 2 --subset FULL",
        "--mu -0.3 input.toml",
    ],
)
def test_untidy_flags_give_the_clean_run(command, tmp_path, flags):
    (tmp_path / "input.toml").write_text("lattice = [4, 2]\nflavors = 2\nmu = 1\nsteps = 50")
    assert command(f"run {flags} {SHORT}") == (0, "", "")
    (point,) = stored_settings(tmp_path / "run.h5").points
    assert (point.model, point.steps) == (Model(Lattice((4, 2)), -0.3, flavours=2), 3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "name a command"),
        ("rnu", "nearest known one is run"),
        ("run", "no lattice"),
        ("run --lattice", "expected one argument"),
        ("run --latice 2x2", "nearest known one is --lattice"),
        ("run --nf 2", "here it is called --flavours"),
        ("run --thermalization 2", "here it is called --warmup"),
        ("run --kappa 2", "unknown flag --kappa: see hpcsubset run --help"),
        ("run --plot a", "belongs to other commands: analyze, transition, bench"),
        ("run -mu 0.3", "nearest known one is --mu"),
        ("run --lattice 2x2 \N{EM DASH}mu 0.3", "word processor makes of two hyphens: type --mu"),
        ("run \N{EN DASH}dry-run", "type --dry-run"),
        ("run lattice=2x2", "as in --lattice=2x2"),
        ("run --canonical false", "--canonical takes no value"),
        ("run --canonical=true", "--canonical takes no value"),
        ("run --lattice 3x2", "even extents"),
        ("run --lattice 2x2 --mu 0,3", "decimal comma"),
        ("run --lattice 2x2 --mu 0.1 0.2", "with commas"),
        ("run --lattice 2x2 --mu nan", "finite"),
        ("run --lattice 2x2 --mu 0.1+0.3j", "real or imaginary"),
        ("run --lattice 2x2 --steps 0", "steps must be"),
        ("run --lattice 2x2 --engine fast", "unknown engine"),
        ("run --lattice 2x2 --isa sse", "instruction set"),
        ("run --lattice 2x2 --start absent.npy", "absent.npy"),
        ("run --lattice 2x2 --output absent/run.h5", "absent"),
        ("run --lattice 8x8x8x8 --subset full", "past the limit of 3^39"),
        ("run --lattice 2x2,16x16 --subset full --dry-run", "past the limit of 3^39"),
        ("run --lattice 1000x1000x1000", "past the limit of 65536 sites"),
        ("run absent.toml", "cannot read the input file absent.toml"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(command, tmp_path, line, cause):
    code, printed, errors = command(line)
    assert (code, printed, errors.count("\n")) == (2, "", 1)
    assert cause in errors
    assert not list(tmp_path.iterdir())


def test_a_flag_can_turn_off_a_switch_of_the_file(command, tmp_path):
    (tmp_path / "input.toml").write_text("lattice = 2x2\ncanonical = true\ndry-run = true")
    assert command(f"run input.toml --no-canonical --no-dry-run {SHORT}")[0] == 0
    assert not stored_settings(tmp_path / "run.h5").points[0].options.canonical


def test_a_dry_run_names_the_cost_and_writes_nothing(command, tmp_path):
    line = "run --lattice 4x2 --mu 0.1,0.2 --chains 3 --steps 90 --warmup 10 --dry-run"
    code, printed, _ = command(line)
    assert code == 0
    assert printed.count("3^5 = 243  tree") == 2
    forecast = json.loads(command(f"{line} --json")[1])
    assert [(p["members"], p["steps"]) for p in forecast["points"]] == [(243, 300)] * 2
    measured_steps = sum(3 * 90 * point["step_seconds"] for point in forecast["points"])
    assert forecast["core_seconds"] > measured_steps > 0
    assert not list(tmp_path.iterdir())


def test_a_dry_run_minds_only_an_output_that_it_was_told_of(command, tmp_path):
    (tmp_path / "run.h5").write_text("another run")
    assert command("run --lattice 2x2 --dry-run")[0] == 0
    assert "run.h5 exists" in command("run --lattice 2x2 --dry-run --output run.h5")[2]


def test_the_summary_repeats_the_analysis(command):
    code, printed, _ = command("run --lattice 2x2 --mu 0.3 --steps 200 --seed 5 --json")
    summary = json.loads(printed)
    assert (code, summary["finished"], summary["seed"], summary["steps"]) == (0, True, 5, 200)
    assert summary["points"] == json.loads(command("analyze run.h5 --json")[1])
    text = command("run --resume")[1]
    assert "density" in text
    assert "Finished run.h5: 200 steps, seed 5." in text


@pytest.mark.parametrize("name", ["a b", "-a", "$(a)'; b,", "~root"])
def test_a_stopped_run_exits_75_and_names_the_command_that_continues_it(command, name):
    output = shlex.quote(f"./{name}")
    code, printed, errors = command(
        f"run --lattice 2x2 --steps 1e9 --wall-time 0.1s --output {output}"
    )
    assert (code, printed) == (75, "")
    line = errors.partition("to continue: hpcsubset ")[2]
    code, printed, _ = command(f"{line} --wall-time 0.1s --json")
    assert (code, json.loads(printed)["finished"]) == (75, False)


@pytest.mark.parametrize(
    "words", ["run --lattice 2x2 --steps 1e9", "search --lattice 2x2", "reproduce --preset quick"]
)
def test_a_signal_during_start_up_stops_a_job_instead_of_killing_it(command, monkeypatch, words):
    monkeypatch.setattr(
        "hpcsubset.cli.main.checked_world", lambda _: signal.raise_signal(signal.SIGUSR1)
    )
    code, _, errors = command(words)
    assert code == 75
    assert "stopped by SIGUSR1" in errors


def test_an_array_too_short_for_its_scan_is_pointed_out(command, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_TASK_MAX", "3")
    assert "--array=4-5" in command(f"run --lattice 2x2 --mu 0:0.5:0.1 --point 0 {SHORT}")[2]


def test_the_version_needs_neither_mpi_nor_numpy():
    code = (
        "import sys; from hpcsubset.cli.main import main; main(['--version'])\n"
        "assert not {'mpi4py', 'numpy'} & set(sys.modules)"
    )
    job = launch(code=code)
    assert (job.returncode, job.stdout) == (0, f"hpcsubset {VERSION}\n"), job.stderr


@pytest.mark.mpirun
def test_only_one_rank_prints(tmp_path):
    job = launch("run", "--lattice", "2x2", "--dry-run", "--json", ranks=2, cwd=tmp_path)
    assert (job.returncode, len(json.loads(job.stdout)["points"])) == (0, 1)
    job = launch("run", "--lattice", "3x3", ranks=2, cwd=tmp_path)
    assert (job.returncode, job.stderr.count("even extents")) == (2, 1)


def test_a_range_of_one_point_that_may_be_in_another_order_is_not_silent(tmp_path):
    def errors(mu):
        job = launch(
            "run", "--lattice", "2x2", "--mu", mu, *SHORT.split(), "--resume", cwd=tmp_path
        )
        assert job.returncode == 0
        return job.stderr

    assert errors("0.2:0.2:0.5") == (
        "hpcsubset: warning: mu '0.2:0.2:0.5': a range is start:stop:step, so this is one point: "
        "for a scan, write 0.2:0.5:0.2\n"
    )
    assert "warning" not in errors("0.2:0.2:0.1")
