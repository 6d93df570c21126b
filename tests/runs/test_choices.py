"""What `auto` chooses is a part of the run, but never a part of what the user asked for."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import hpcsubset
from hpcsubset.cli.main import main
from hpcsubset.errors import SharedError
from hpcsubset.inputs.options import read_keys
from hpcsubset.parallel.stop import Stop
from hpcsubset.runs import choices
from hpcsubset.runs.checks import resolved
from hpcsubset.runs.settings import make_settings
from hpcsubset.storage.runs.run_file import read_description

from support.launch import launch
from support.runs import contents, folder_bytes, run_alone

SCAN = {"lattice": "2x2", "subset": "auto", "steps": 4, "warmup": 2, "seed": 3}

pytestmark = pytest.mark.filterwarnings("ignore:adding . new point")


@pytest.fixture
def requests(monkeypatch):
    """What a made-up pilot was asked. It chooses otherwise on each lattice."""
    asked = []

    def choose(point, isa, poll, any_ensemble, log):
        poll()
        asked.append((point, any_ensemble))
        nt, options = point.model.lattice.nt, point.options
        options = replace(options, updates=options.updates or nt + 1)
        if any_ensemble:
            options = replace(options, ensemble="phase-quenched" if nt == 2 else "subset")
        model = point.model.with_subset(f"drawn:{3**nt}")
        return replace(
            resolved(replace(point, model=model, options=options)), subset_reason="a test"
        )

    monkeypatch.setattr(choices, "choose_subset", choose)
    return asked


class StopAfter(Stop):
    """So many further pilots."""

    def __init__(self, requests, pilots):
        super().__init__()
        self._requests, self._last = requests, len(requests) + pilots

    def reason(self, reported_signal=0):
        return "the test" if len(self._requests) >= self._last else ""


def settings(**keys):
    return make_settings(read_keys("run", keys.items()))


def chosen(path):
    return [point.parameters() for point in read_description(path).points]


def test_a_real_pilot_chooses_alike_alone_in_a_scan_on_a_resume_and_for_any_seed(tmp_path):
    hpcsubset.run(**SCAN | {"lattice": "2", "mu": 0.3}, output=tmp_path / "grown.h5")
    hpcsubset.run(lattice="[2],2x2", output=tmp_path / "grown.h5", resume=True)
    hpcsubset.run(**SCAN | {"mu": 0.3, "seed": 4}, output=tmp_path / "alone.h5")
    assert chosen(tmp_path / "grown.h5")[1:] == chosen(tmp_path / "alone.h5")


@pytest.mark.parametrize("named", [{}, {"ensemble": "subset", "updates": 7, "engine": "lu"}])
def test_a_new_point_takes_what_was_named_and_nothing_that_was_chosen(tmp_path, requests, named):
    whole, parts = tmp_path / "whole.h5", tmp_path / "parts.h5"
    hpcsubset.run(**SCAN | named | {"lattice": "2x2,4x2"}, output=whole)
    hpcsubset.run(**SCAN | named | {"steps": 1}, output=parts)
    hpcsubset.run(lattice="2x2,4x2", steps=2, output=parts, resume=True)
    hpcsubset.run(**SCAN | named | {"lattice": "4x2,2x2", "steps": 3}, output=parts, resume=True)
    hpcsubset.run(steps=4, output=parts, resume=True)
    assert [(p.as_asked() | {"steps": 0}, free) for p, free in requests[2:]] == [
        (p.as_asked() | {"steps": 0}, not named) for p, _ in requests[:2]
    ]
    assert (chosen(parts), contents(parts)) == (chosen(whole), contents(whole))
    assert [each["updates"] for each in chosen(parts)] == ([7, 7] if named else [3, 5])


def test_a_named_subset_does_not_take_the_ensemble_that_auto_chose(tmp_path, requests):
    path = tmp_path / "run.h5"
    hpcsubset.run(**SCAN, output=path)
    hpcsubset.run(mu=[0, 0.1], subset="drawn:9", output=path, resume=True)
    hpcsubset.run(mu=[0, 0.1], steps=5, output=path, resume=True)
    assert [each["ensemble"] for each in chosen(path)] == ["phase-quenched", "subset"]
    assert len(requests) == 1


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"subset": "tslice"}, "subset drawn:9, not tslice"),
        ({"ensemble": "subset"}, "ensemble phase-quenched, not subset"),
        ({"updates": 4}, "updates 3, not 4"),
        ({"mass": 0.1}, "mass 0.0, not 0.1"),
    ],
)
def test_a_resume_may_name_a_choice_but_not_change_it(tmp_path, requests, other, cause):
    keys = {"output": tmp_path / "run.h5", "resume": True}
    hpcsubset.run(**SCAN, **keys)
    with pytest.raises(hpcsubset.InputError, match=cause):
        hpcsubset.run(**other, **keys)
    hpcsubset.run(subset="drawn:9", ensemble="phase-quenched", updates=3, steps=5, **keys)
    (point,) = settings(**keys).points
    assert (point.model.subset.is_automatic, point.options.updates, point.steps) == (True, 0, 5)


def test_jobs_that_end_one_pilot_each_get_on(tmp_path, requests, capsys):
    path, keys = tmp_path / "parts.h5", SCAN | {"mu": [0.1, 0.2, 0.3]}
    for pilots, job in [(0, keys), (1, {}), (1, keys)]:
        notes, given = [], settings(**job, output=path, resume=True)
        outcome = run_alone(given, stop=StopAfter(requests, pilots), note=notes.append)
        assert (outcome.finished, outcome.reason, outcome.seed) == (False, "the test", 3)
        assert ("no pilot has ended" in notes[0]) == (pilots == 0)
    shown = [(each.parameters["subset"], each.steps) for each in hpcsubset.analyze(path)]
    assert shown == [("drawn:9", 0), ("drawn:9", 0), ("auto", 0)]
    assert main(["status", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["state"] == "stopped"
    assert hpcsubset.run(output=path, resume=True).finished
    assert len(requests) == 3
    hpcsubset.run(**keys, output=tmp_path / "whole.h5")
    assert contents(path) == contents(tmp_path / "whole.h5")


@pytest.mark.parametrize(
    ("error", "raised"), [(MemoryError, MemoryError), (hpcsubset.InputError, SharedError)]
)
def test_a_pilot_that_fails_is_no_refusal_and_loses_no_other(
    tmp_path, requests, monkeypatch, error, raised
):
    def second_fails(point, *arguments, choose=choices.choose_subset, **keywords):
        if requests:
            raise error("no room")
        return choose(point, *arguments, **keywords)

    monkeypatch.setattr(choices, "choose_subset", second_fails)
    with pytest.raises(raised, match="no room"):
        run_alone(settings(**SCAN, mu=[0.1, 0.2], output=tmp_path / "run.h5"))
    assert [each["subset"] for each in chosen(tmp_path / "run.h5")] == ["drawn:9", "auto"]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"start": "absent.npy"}, "absent.npy"),
        ({"lattice": "2x2,[4]", "target_error": "plaquette=1%"}, "not measured on 4"),
        ({"lattice": "2x2,4x4", "engine": "strip"}, "strip engine"),
        ({"lattice": "2x2,16^4"}, "no engine reaches"),
        ({"seed": 4, "resume": True, "mu": [0, 0.1]}, "seed 3, not 4"),
        ({"warmup": 3, "resume": True, "mu": [0, 0.1]}, "warmup 2, not 3"),
    ],
)
def test_a_refusal_comes_before_the_first_pilot(tmp_path, requests, wrong, cause):
    if wrong.get("resume"):
        hpcsubset.run(**SCAN, output=tmp_path / "run.h5")
    before, pilots = folder_bytes(tmp_path), len(requests)
    with pytest.raises(hpcsubset.InputError, match=cause):
        hpcsubset.run(**SCAN | wrong, output=tmp_path / "run.h5")
    assert (folder_bytes(tmp_path), len(requests)) == (before, pilots)


def test_the_ensemble_that_auto_chose_in_format_2_does_not_carry_over(tmp_path, requests):
    files = shutil.copytree(Path(__file__).parents[1] / "released/files", tmp_path / "files")
    given = settings(lattice="4x4,4x2", output=files / "auto.h5", resume=True)
    run_alone(given, stop=StopAfter(requests, 2))
    assert [(point.engine, any_ensemble) for point, any_ensemble in requests] == 2 * [
        ("auto", True)
    ]
    ensembles = [each["ensemble"] for each in chosen(files / "auto.h5")]
    assert ensembles == 2 * ["phase-quenched"] + 2 * ["subset"]


@pytest.mark.mpirun
def test_the_ranks_and_the_dry_run_choose_alike_and_say_why(tmp_path):
    flags = ["--lattice", "2x2", "--mu", "0.3", "--subset", "auto", "--seed", 3, "--steps", 5]
    forecast = json.loads(launch("run", *flags, "--dry-run", "--json", cwd=tmp_path).stdout)
    done = launch("run", *flags, "--chains", "auto", ranks=2, cwd=tmp_path)
    (point,), (expected,) = read_description(tmp_path / "run.h5").points, forecast["points"]
    assert point.model.subset.name == expected["parameters"]["subset"]
    assert point.subset_reason == expected["subset_reason"]
    assert f"{point.model.subset}, {point.subset_reason}" in done.stderr
    assert "auto chooses 2 chains per point" in done.stderr
    assert (point.chains, done.returncode) == (2, 0)
    assert expected["seconds_to_one_percent"] > expected["step_seconds"]


@pytest.mark.parametrize("function", [hpcsubset.weight, hpcsubset.members])
def test_only_a_run_chooses(function, tmp_path):
    hpcsubset.run(lattice="2x2", steps=1, output=tmp_path / "run.h5")
    with pytest.raises(hpcsubset.InputError, match="only a run chooses"):
        function(hpcsubset.read_links(tmp_path / "run.h5").links, subset="auto")


def test_auto_does_not_resume_a_subset_that_was_named(tmp_path):
    hpcsubset.run(lattice="2x2", subset="drawn:9", steps=1, output=tmp_path / "run.h5")
    with pytest.raises(hpcsubset.InputError, match="has subset drawn:9, not auto"):
        hpcsubset.run(subset="auto", resume=True, output=tmp_path / "run.h5")
