import csv
import io
import json
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread

from hpcsubset import analyze, history
from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.api.run import run
from hpcsubset.cli.main import main
from hpcsubset.storage.runs.run_file import read_run

from support.released import copy_files

POINT = {"lattice": "2x2", "mass": 0.1, "warmup": 20}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    run(**POINT, mu=[0.3, 0.5], steps=200, chains=2, seed=1, output=folder / "scan.h5")
    run(**POINT, mu=0.3, steps=300, seed=2, canonical=True, output=folder / "more.h5")
    run(**POINT, mu=0.5, steps=3, seed=1, output=folder / "start.h5")
    run(**POINT | {"warmup": 21}, mu=0.5, steps=3, seed=1, output=folder / "twin.h5")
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


@pytest.mark.parametrize("files", ["scan.h5 scan.h5", "scan.h5 start.h5", "start.h5 scan.h5"])
def test_a_chain_that_two_files_hold_is_counted_once(files):
    (alone,), (both,) = (analyze(each.split(), select="mu=0.5") for each in ("scan.h5", files))
    assert (both.chains, both.steps, both.observables) == (2, 400, alone.observables)
    assert sum("counted once" in warning for warning in both.warnings) == 1


def test_parameters_that_differ_by_rounding_are_one_point():
    run(**POINT, mu=0.1 + 0.2, steps=5, seed=3, output="sum.h5")
    assert [point.steps for point in analyze("more.h5", "sum.h5")] == [305]


def test_discarded_steps_are_left_out_everywhere(capsys):
    words = "scan.h5 --discard 50 --select mu=0.5 --json --pyerrors cut.json"
    (entry,) = json.loads(command(capsys, words)[1])
    whole = [chain.history["density"] for chain in read_run("scan.h5").points[1].chains]
    assert (entry["steps"], entry["warnings"]) == (300, [])
    assert entry["observables"]["density"]["value"] == pytest.approx(np.array(whole)[:, 50:].mean())
    (stored,) = load_pyerrors().input.json.load_json_dict("cut.json", False, False).values()
    assert list(stored["observables"]["density"].idl.values()) == [range(51, 201)] * 2


@pytest.mark.parametrize(
    ("select", "mus"),
    [
        ("mu=0.3,lattice=2x2", [0.3]),
        ("MU = 0.5, 0.3, Flavors=1", [0.3, 0.5]),
        ("mu=0.4:0.6:0.1,subset=slices:0,1,subset=FULL", [0.5]),
        ({"mu": 0.1 + 0.2, "lattice": (2, 2), "ensemble": "subset"}, [0.3]),
        ({"mu": np.array([0.5, 0.7]), "subset": ["none", "full"], "mass": 0.1}, [0.5]),
    ],
)
def test_points_are_selected_by_values_written_as_for_run(select, mus):
    assert [point.model.mu for point in analyze("scan.h5", select=select)] == mus


def test_a_history_holds_the_columns_that_give_the_results():
    chains = history("scan.h5", discard=20)
    places = [(each.point, each.chain, each.parameters["mu"]) for each in chains]
    assert places == [(0, 0, 0.3), (0, 1, 0.3), (1, 0, 0.5), (1, 1, 0.5)]
    assert {len(column) for each in chains for column in each.columns.values()} == {180}
    assert chains[0].columns["step"].tolist() == list(range(21, 201))
    density, sign = (sum(c.columns[name].sum() for c in chains[2:]) for name in ("density", "sign"))
    result = analyze("scan.h5", discard=20)[1].observables["density"]
    assert density / sign == pytest.approx(result.value)
    assert [each.point for each in history("scan.h5", select="mu=0.5")] == [1, 1]
    assert "180 steps of step, " in repr(chains[0])


def test_a_history_includes_the_journal():
    copy_files(Path())
    assert [len(each.columns["sign"]) for each in history("killed.h5")] == [7]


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
    heard = []
    analyze("more.h5", plot="new/figures", progress=lambda *counts: heard.append(counts))
    assert heard == [(1, 3), (2, 3), (3, 3)]
    assert dict(matplotlib.rcParams.copy().find_all("font|axes|tick")) == before
    stems = ["against_mu_2x2_m0.1", "history_2x2_mu0.3_m0.1", "ratio_2x2_mu0.3_m0.1"]
    assert len(list(Path("new/figures").iterdir())) == 2 * len(stems)
    for stem in stems:
        assert Path(f"new/figures/{stem}.pdf").read_bytes().startswith(b"%PDF")
        red, _, blue, _ = imread(f"new/figures/{stem}.png").T
        assert np.count_nonzero(blue - red > 0.3) > 100  # the data are blue, the frame is not


def test_a_file_name_gets_the_figure_of_the_scan_alone():
    analyze("scan.h5", plot="new/scan.v2.pdf")
    assert [path.name for path in Path("new").iterdir()] == ["scan.v2.pdf"]


def test_what_an_option_or_a_file_leaves_out_is_said(capsys):
    (point,) = analyze("scan.h5", "more.h5", discard=250, select="mu=0.3")
    assert (point.steps, point.chains) == (50, 1)
    assert point.notes[:2] == (
        "select leaves 2 of 3 points",
        "discard 250 leaves 50 of 700 steps, in 1 of 3 chain(s)",
    )
    for form in ("", "--json", "--csv"):
        printed = "".join(command(capsys, f"scan.h5 more.h5 {form}")[1:])
        assert "only 300 of the 700 steps have measured the canonical weights" in printed
        assert "no pressure, since the scan does not start at mu = 0" in printed


def test_every_format_has_the_canonical_ratios_and_the_pressure(capsys):
    run(**POINT, mu=[0, 0.15], steps=50, seed=3, output="low.h5")
    point = analyze("more.h5", "low.h5", pyerrors="all.json")[0]
    pressure, ratio = point.observables["pressure"], point.canonical[1]
    text, entries, rows = (
        command(capsys, f"more.h5 low.h5 {x}")[1] for x in ("", "--json", "--csv")
    )
    entry, row = json.loads(entries)[0], next(csv.DictReader(io.StringIO(rows)))
    assert str(pressure) in text
    assert str(ratio) in text
    assert entry["observables"]["pressure"] == pressure.summary()
    assert entry["canonical"][0] == {"baryons": 1, **ratio.summary()}
    assert float(row["pressure_error"]) == pressure.error
    assert float(row["canonical_1_exact"]) == ratio.exact
    stored = load_pyerrors().input.json.load_json_dict("all.json", False, False)["2x2_mu0.3_m0.1"]
    assert stored["canonical"]["1"].value == pytest.approx(ratio.value)


def test_a_scan_in_imaginary_mu_is_shown_as_it_was_typed(capsys):
    run(**POINT, mu="0j:0.3j:0.1j", steps=200, seed=1, output="im.h5")
    points = analyze("im.h5", pyerrors="im.json")
    assert points[0].observables["imaginary_density"].value == 0
    assert all(abs(point.observables["pressure"].pull) < 4 for point in points[1:])
    assert "\n  0.2j " in command(capsys, "im.h5")[1]
    rows = csv.DictReader(io.StringIO(command(capsys, "im.h5 --csv")[1]))
    assert [(row["mu"], row["imaginary_mu"]) for row in rows][1] == ("0.0", "0.1")
    assert "2x2_mu0.2j_m0.1" in load_pyerrors().input.json.load_json_dict("im.json", False, False)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("scan.h5 --discard 200 --plot figures", "discard fewer"),
        ("scan.h5 --discard -1", "whole number"),
        ("scan.h5 --select mu=0.4", "have mu 0.3, 0.5"),
        ("scan.h5 --select steps=200", "unknown parameter"),
        ("scan.h5 --select 0.3", "mu=0.3"),
        ("scan.h5 --select mu=0,3", "decimal comma"),
        ("scan.h5 twin.h5 --plot figures --pyerrors all.json", "same random stream"),
        ("scan.h5 absent.h5", "absent.h5"),
        ("scan.h5 --json --csv", "choose one"),
        ("--plot more.h5 scan.h5", "is a file"),
        ("--pyerrors more.h5 scan.h5", "json.gz"),
        ("scan.h5 --plot figures --pyerrors more.h5/all.json", "is a file"),
        ("scan.h5 --mu 0,3", "decimal comma"),
        ("more.h5 --mu 0.1,0.1j", "one kind"),
        ("scan.h5 --plot more.h5/scan.png", "is a file"),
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


@pytest.mark.parametrize("as_json", [False, True])
def test_a_failed_summary_leaves_a_finished_run_finished(capsys, monkeypatch, as_json):
    def broken():
        raise ImportError("no pyerrors")

    monkeypatch.setattr("hpcsubset.analysis.gamma.load_pyerrors", broken)
    assert main(["run", "--lattice=2x2", "--steps=20", *["--json"] * as_json]) == 0
    output, errors = capsys.readouterr()
    assert "no pyerrors" in errors
    assert json.loads(output)["finished"] if as_json else "hpcsubset analyze run.h5" in output
