import csv
import io
import json
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread

from hpcsubset.analysis.estimates import load_pyerrors
from hpcsubset.api.analyze import analyze
from hpcsubset.api.run import run
from hpcsubset.cli.main import main
from hpcsubset.storage.runs.run_file import read_run

POINT = {"lattice": "2x2", "mass": 0.1, "warmup": 20}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    run(**POINT, mu=[0.3, 0.5], steps=200, chains=2, seed=1, output=folder / "scan.h5")
    run(**POINT, mu=0.3, steps=300, seed=2, canonical=True, output=folder / "more.h5")
    run(**POINT, mu=0.5, steps=3, seed=1, output=folder / "twin.h5")
    return folder


@pytest.fixture(autouse=True)
def among_the_runs(made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def command(capsys, words):
    code = main(["analyze", *words.split()])
    return code, *capsys.readouterr()


def test_files_and_chains_of_the_same_parameters_are_merged(capsys):
    code, output, _ = command(capsys, "scan.h5 more.h5 --json")
    entries = json.loads(output)
    assert code == 0
    found = [(entry["parameters"]["mu"], entry["chains"], entry["steps"]) for entry in entries]
    assert found == [(0.3, 3, 700), (0.5, 2, 400)]
    chains = read_run("scan.h5").points[0].chains + read_run("more.h5").points[0].chains
    for name, reported in (
        ("density", entries[0]["observables"]["density"]["value"]),
        ("accepted", entries[0]["acceptance"]),
    ):
        assert reported == pytest.approx(np.concatenate([c.history[name] for c in chains]).mean())
    density = entries[1]["observables"]["density"]
    assert density["exact"] == pytest.approx(2.0304319025280155)
    assert density["pull"] == pytest.approx(
        (density["value"] - density["exact"]) / density["error"]
    )
    assert entries[1]["negative_weights"] == 0
    assert 0.9 < entries[1]["observables"]["sign"]["lower_bound"] < 1


def test_other_ensembles_are_kept_apart():
    run(**POINT, mu=0.3, steps=5, seed=3, ensemble="phase-quenched", output="quenched.h5")
    ensembles = [point.ensemble for point in analyze(["more.h5", Path("quenched.h5")])]
    assert ensembles == ["subset", "phase-quenched"]


def test_table_csv_and_python_say_the_same(capsys):
    points = analyze("scan.h5")
    text = command(capsys, "scan.h5")[1]
    rows = list(csv.DictReader(io.StringIO(command(capsys, "scan.h5 --csv")[1])))
    for point, row in zip(points, rows, strict=True):
        density = point.observables["density"]
        assert str(density) in text
        assert (float(row["density"]), float(row["density_error"])) == (
            density.value,
            density.error,
        )
        assert (float(row["mu"]), row["susceptibility"]) == (point.model.mu, "")


def test_the_density_is_reweighted_to_the_mu_asked_for(capsys):
    (entry,) = json.loads(command(capsys, "more.h5 --mu -0.1,0.5 --json")[1])
    densities = entry["neighbours"]["density"]
    assert [each["mu"] for each in densities] == [-0.1, 0.5]
    assert all(abs(each["pull"]) < 4 for each in densities)
    assert "the overlap reaches up to" in command(capsys, "more.h5")[1]


def test_the_csv_has_a_row_for_each_mu_asked_for_and_no_other(capsys):
    def rows(words):
        return list(csv.DictReader(io.StringIO(command(capsys, f"more.h5 --csv {words}")[1])))

    own, *others = rows("--mu -0.1,0.5")
    assert [own] == rows("")
    assert [row["reweighted_from"] for row in (own, *others)] == ["", "0.3", "0.3"]
    densities = analyze("more.h5", mu=[-0.1, 0.5])[0].neighbours.densities
    assert {float(row["mu"]): float(row["density"]) for row in others} == {
        mu: density.value for mu, density in densities.items()
    }


def test_warnings_stay_out_of_the_json_on_standard_output(capsys):
    _, output, errors = command(capsys, "twin.h5 --json")
    assert json.loads(output)[0]["warnings"][0] in errors


def test_an_unfinished_run_is_analysed_and_called_so():
    assert not run(**POINT, steps=10**9, wall_time="50ms", output="going.h5").finished
    (point,) = analyze("going.h5")
    assert f"unfinished, with {point.steps} of" in point.warnings[0]


@pytest.mark.parametrize("name", ["out/all.json.gz", "all.json"])
def test_pyerrors_reads_its_own_format_back(name):
    points = analyze("scan.h5", "more.h5", pyerrors=name)
    stored = load_pyerrors().input.json.load_json_dict(name, verbose=False, gz=name.endswith("gz"))
    assert list(stored) == ["2x2_mu0.3_m0.1", "2x2_mu0.5_m0.1"]
    for point, entry in zip(points, stored.values(), strict=True):
        density = entry["observables"]["density"]
        density.gamma_method()
        assert entry["parameters"] == point.parameters
        assert len(density.names) == point.chains
        assert density.value == pytest.approx(point.observables["density"].value)
        assert density.dvalue == pytest.approx(point.observables["density"].error, rel=0.1)


def test_plots_are_drawn_in_both_formats_and_leave_matplotlib_alone():
    before = dict(matplotlib.rcParams.copy().find_all("font|axes|tick"))
    analyze("more.h5", plot="new/figures")
    assert dict(matplotlib.rcParams.copy().find_all("font|axes|tick")) == before
    stems = ["against_mu_2x2_m0.1", "history_2x2_mu0.3_m0.1", "ratio_2x2_mu0.3_m0.1"]
    assert len(list(Path("new/figures").iterdir())) == 2 * len(stems)
    for stem in stems:
        assert Path(f"new/figures/{stem}.pdf").read_bytes().startswith(b"%PDF")
        red, _, blue, _ = imread(f"new/figures/{stem}.png").T
        assert np.count_nonzero(blue - red > 0.3) > 100  # the data are blue, the frame is not


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("scan.h5 scan.h5", "same random stream"),
        ("scan.h5 twin.h5 --plot figures --pyerrors all.json", "same random stream"),
        ("scan.h5 absent.h5", "absent.h5"),
        ("scan.h5 --json --csv", "choose one"),
        ("--plot more.h5 scan.h5", "is a file"),
        ("--pyerrors more.h5 scan.h5", "json.gz"),
        ("scan.h5 --plot figures --pyerrors more.h5/all.json", "is a file"),
        ("scan.h5 --mu 0,3", "decimal comma"),
        ("scan.h5 --mu 1e300", "at most"),
        ("scan.h5 --exact sometimes", "quick, always, never"),
        ("--json", "FILE.h5"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(capsys, words, cause):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    before = files()
    code, output, errors = command(capsys, words)
    assert (code, output, errors.count("\n")) == (2, "", 1)
    assert cause in errors
    assert files() == before
