import csv
import json
import os
import re
import signal
from dataclasses import replace

import pytest

from hpcsubset.api.analyze import analyze
from hpcsubset.cli.main import main
from hpcsubset.reproduce import plan, tasks
from hpcsubset.search.folder import stored_settings
from hpcsubset.storage.lease import Lease
from hpcsubset.storage.runs.run_file import read_description

from support.launch import kill, launch, started, wait_for

QUICK = ("reproduce", "--preset", "quick")


def is_small(model):
    return model.lattice.volume <= 12 or model.lattice.nt >= 16


def shrunk(task):
    if isinstance(task, tasks.Search):
        return replace(task, evaluations=min(task.evaluations, 3))
    return replace(
        task, points=tuple(replace(p, steps=6) for p in task.points if is_small(p.model))
    )


@pytest.fixture
def reproduce(monkeypatch, tmp_path, capsys):
    """The command, in an empty folder and on a small share of each preset."""
    whole = plan.tasks

    def few(part, preset):
        kept = (t for t in whole(part, "quick") if not hasattr(t, "model") or is_small(t.model))
        return tuple(map(shrunk, kept))

    def command(flags):
        return main(["reproduce", *flags.split()]), *capsys.readouterr()

    monkeypatch.setattr(plan, "tasks", few)
    monkeypatch.chdir(tmp_path)
    return command


def results(folder):
    return json.loads((folder / "data/results.json").read_text())


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_all_parts_leave_data_figures_and_one_report(reproduce, tmp_path):
    code, output, _ = reproduce("--json")
    folder = tmp_path / "reproduction"
    assert code == 0
    assert json.loads(output) == {"finished": True} | results(folder)
    assert results(folder)["parts"] == list(plan.PARTS)
    report = (folder / "report.md").read_text()
    figures = re.findall(r"\]\((figures/.*)\.png\)", report)
    assert len(figures) == 7
    for name in figures:
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert len(re.findall(r"^\| \d+x\d \| [a-e], ", report, re.MULTILINE)) == 50
    assert "| 6x4 | e, full | 0 | not run | 1.0 |" in report
    assert "A search proves nothing" in report
    assert not re.search(r"\b(None|nan)\b(?! of)", report)

    with (folder / "data/table.csv").open() as file:
        rows = list(csv.DictReader(file))
    signs = [point.observables["sign"].value for point in analyze(folder / "runs/table.h5")]
    assert [float(row["factor"]) for row in rows] == signs
    row = next(row for row in rows if (row["lattice"], row["row"]) == ("4x2", "sign-quenched"))
    assert (row["subset"], row["ensemble"], row["paper"]) == ("none", "subset", "0.615")


def test_a_later_part_joins_the_report_and_leaves_the_runs_alone(reproduce, tmp_path):
    folder = tmp_path / "reproduction"
    assert reproduce("--preset Quick --seed 7 --part 4")[0] == 0
    assert "not run yet: table, density, gauge-action, beyond" in (folder / "report.md").read_text()
    before = snapshot(folder / "runs")
    assert reproduce("--part Gauge_Action")[0] == 0
    found = results(folder)
    assert (found["preset"], found["seed"]) == ("quick", 7)
    assert found["parts"] == ["gauge-action", "positivity"]
    assert read_description(folder / "runs/gauge-action.h5").seed == 7
    assert stored_settings(folder / "runs/positivity-2x2x2").seed == 7
    assert before.items() <= snapshot(folder / "runs").items()


def test_stops_and_resumes_change_no_result(reproduce, tmp_path, monkeypatch):
    assert reproduce("--part 3,4 --output unbroken")[0] == 0
    code, output, errors = reproduce("--part 3,4 --output broken --wall-time 1e-9 --json")
    assert (code, json.loads(output)) == (75, {"finished": False})
    assert "the wall time" in errors

    search = tasks.run_search

    def signalled(*given, **named):
        os.kill(os.getpid(), signal.SIGUSR1)
        return search(*given, **named)

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "run_search", signalled)
        code, _, errors = reproduce("--part 3,4 --output broken")
    assert code == 75
    assert "SIGUSR1" in errors
    assert not (tmp_path / "broken/report.md").exists()
    assert reproduce("--part 3 --part 4 --output broken --resume")[0] == 0
    assert results(tmp_path / "broken") == results(tmp_path / "unbroken")


def test_a_dry_run_writes_nothing_and_the_paper_preset_tells_its_cost_first(reproduce, tmp_path):
    code, output, _ = reproduce("--preset paper --part positivity --dry-run --json")
    (cost,) = json.loads(output)["parts"]
    assert (code, cost["part"], cost["samples"]) == (0, "positivity", 4)
    assert cost["core_seconds"] > 0
    assert not snapshot(tmp_path)
    errors = reproduce("--preset paper --part positivity")[2]
    assert errors.index("on one core") < errors.index("positivity-2x2x2")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--preset huge", "quick, default, paper"),
        ("--part 6", "unknown part"),
        ("--part ,", "empty"),
        ("--seed -1", "seed"),
        ("--wall-time soon", "duration"),
        ("--isa mmx", "mmx"),
        ("--output thesis/report.md", "must be a folder"),
        ("--output thesis/report.md/new", "cannot write thesis"),
        ("--output thesis", "belongs to no reproduction"),
        ("--output begun --preset default", "preset quick, not default"),
        ("--output begun --seed 4", "seed 3, not 4"),
        ("--output damaged", "cannot read"),
    ],
)
def test_bad_input_is_one_line_and_changes_no_file(reproduce, tmp_path, flags, cause):
    files = {
        "thesis/report.md": "mine",
        "begun/reproduce.json": '{"preset": "quick", "seed": 3, "tasks": {}}',
        "damaged/reproduce.json": '{"preset": "qui',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    before = snapshot(tmp_path)
    code, output, errors = reproduce(flags)
    assert (code, output) == (2, "")
    assert cause in errors
    assert errors.count("\n") == 1
    assert snapshot(tmp_path) == before


def test_a_second_job_in_one_folder_is_refused(reproduce, tmp_path):
    with Lease(tmp_path / "reproduce.json"):
        code, _, errors = reproduce("--output .")
    assert code == 2
    assert "is being written" in errors


@pytest.mark.slow
@pytest.mark.mpirun
def test_kills_and_the_number_of_ranks_change_no_result(tmp_path):
    unbroken, broken = tmp_path / "unbroken", tmp_path / "broken"
    assert launch(*QUICK, "--output", unbroken, timeout=500).returncode == 0
    for name in ("table.h5", "strips.h5", "search-4x2"):
        with started(*QUICK, "--output", broken, "--checkpoint-every", "0.1", ranks=2) as job:
            wait_for((broken / "runs" / name).exists, job, timeout=500)
            kill(job)
    assert launch("reproduce", "--output", broken, ranks=3, timeout=500).returncode == 0
    assert results(broken) == results(unbroken)
