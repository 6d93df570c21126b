import json
import shlex

import pytest

from hpcsubset.cli.main import main

SMALL = ["--lattice", "2x2", "--fields", "4", "--starts", "2", "--evaluations", "30"]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(capsys, *words, code=0):
    assert main(words) == code
    return capsys.readouterr().out


def test_the_printed_command_and_a_bare_weight_give_the_reported_ratio(capsys):
    flags = ["--mass", "0.1", "--beta", "1", "--subset", "tslice", "--output", "my search"]
    worst = json.loads(printed(capsys, "search", *SMALL, *flags, "--json"))["worst"]
    for words in (shlex.split(worst["command"])[1:], ["weight", worst["file"]]):
        weight = json.loads(printed(capsys, *words, "--json"))
        assert weight["sigma"][0] / weight["abs_mean"] == pytest.approx(worst["ratio"], abs=1e-12)


@pytest.mark.parametrize(
    ("flavours", "verdict"), [("1", "That is no proof"), ("2", "NEGATIVE, confirmed: lu gives -0.")]
)
def test_the_report_has_a_table_a_verdict_and_the_command(capsys, flavours, verdict):
    report = printed(capsys, "search", *SMALL, "--flavours", flavours, "--seed", "1")
    assert "start  first ratio" in report
    assert verdict in report
    assert "hpcsubset weight search/worst.npy --lattice=2x2" in report


def test_a_resume_takes_the_rest_from_the_search_that_the_wall_time_stopped(capsys):
    flags = [*SMALL, "--mu", "-0.3", "--engine", "rank6", "--json"]
    stopped = json.loads(printed(capsys, "search", *flags, "--wall-time", "1e-9", code=75))
    assert (stopped["finished"], stopped["worst"], stopped["verdict"]) == (False, None, None)
    resumed = json.loads(printed(capsys, "search", "--resume", "--json"))
    assert resumed["parameters"] == stopped["parameters"]
    assert (resumed["finished"], resumed["worst"]["mu"]) == (True, -0.3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "no lattice"),
        (["--resume"], "no lattice"),
        (["--lattice", "2x2", "--mu", "0.3j"], "mu must be real"),
        (["--lattice", "2x2", "--starts", "0", "--fields", "0"], "nothing to do"),
        (["--lattice", "2x2", "--starts", "1e9"], "from 0 to 10000"),
        (["--lattice", "2x2", "--evaluations", "0"], "from 1 to"),
        (["--lattice", "2x2", "--isa", "neon"], "no instruction set"),
        (
            ["--lattice", "2x2", "--output", "/dev/null/search"],
            "cannot write /dev/null/search: Not a directory",
        ),
        (["--lattice", "4x4", "--engine", "strip"], "needs a lattice Nt x 2"),
        (["--lattice", "16x16"], "no engine reaches"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(capsys, tmp_path, flags, cause):
    assert main(["search", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())
