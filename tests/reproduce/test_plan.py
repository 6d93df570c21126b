import pytest

from hpcsubset.engines.choice import choose_engine
from hpcsubset.reproduce import paper, plan
from hpcsubset.reproduce.tasks import Sampling
from hpcsubset.sampling.proposals.choice import needs_members, resolve

from support.reference import load

CHAINS = {
    "phase-quenched": ("none", "phase-quenched"),
    "sign-quenched": ("none", "subset"),
    "collective": ("collective", "subset"),
    "tslice": ("tslice", "subset"),
    "full": ("full", "subset"),
}


def points(part, preset, name=None):
    (task,) = (task for task in plan.tasks(part, preset) if task.name == (name or part))
    return task.points


def table_samples(preset):
    rows = {chain: row for row, chain in CHAINS.items()}
    return {
        (str(point.model.lattice), rows[point.model.subset.name, point.options.ensemble]): (
            point.steps * point.chains
        )
        for point in points("table", preset)
    }


def test_the_packaged_values_are_those_of_the_paper():
    printed = load("paper")
    table = {
        (lattice, row): tuple(entry)
        for lattice, rows in printed["table"].items()
        for row, entry in rows.items()
    }
    assert table == paper.TABLE
    series = {float(beta): tuple(entry) for beta, entry in printed["gauge_action"].items()}
    assert series == paper.GAUGE_ACTION
    assert printed["mu"] == paper.MU


def test_values_are_written_as_the_paper_writes_them():
    entries = paper.TABLE["2x2", "phase-quenched"], paper.TABLE["6x2", "collective"]
    entries += paper.TABLE["6x4", "full"], paper.GAUGE_ACTION[4]
    assert list(map(str, entries)) == ["0.8134(3)", "0.500(6)", "1.0", "0.964(13)"]


@pytest.mark.parametrize(
    ("preset", "absent"), [("default", set()), ("paper", set()), ("quick", {("6x4", "full")})]
)
def test_the_table_covers_all_fifty_entries(preset, absent):
    assert len(paper.TABLE) == 50
    assert table_samples(preset).keys() == paper.TABLE.keys() - absent
    physics = {(p.model.mu, p.model.mass, p.model.beta) for p in points("table", preset)}
    assert physics == {(0.3, 0, 0)}


def test_the_paper_preset_has_the_statistics_of_the_paper():
    for (lattice, row), samples in table_samples("paper").items():
        starred = row == "full" and lattice not in ("2x2", "4x2")
        assert samples == (1000 if starred else 100_000)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_other_parts_have_the_lattices_of_the_paper(preset):
    subsets = {str(p.model.lattice): p.model.subset.name for p in points("density", preset)}
    assert subsets == {f"{nt}x2": "full" for nt in (2, 4, 6, 8, 10, 12)} | {
        "2x6": "full",
        "4x6": "tslice",
        "6x6": "tslice",
        "8x6": "tslice",
    }
    series = {(str(p.model.lattice), p.model.beta) for p in points("gauge-action", preset)}
    assert series == {(lattice, beta) for lattice in ("6x2", "2x6") for beta in range(1, 6)}
    draws = {str(t.model.lattice): (t.fields, t.starts) for t in plan.tasks("positivity", preset)}
    assert draws == dict.fromkeys(("2x2x2", "4x2x2", "2x2x2x2"), (200, 0))
    assert max(p.model.lattice.nt for p in points("beyond", preset, "strips")) == 64


@pytest.mark.parametrize("preset", plan.PRESETS)
def test_every_task_has_its_own_files_and_can_run(preset):
    tasks = [task for part in plan.PARTS for task in plan.tasks(part, preset)]
    assert len({task.name for task in tasks}) == len(tasks)
    for task in tasks:
        if not isinstance(task, Sampling):
            choose_engine(task.model)
            continue
        assert len({(p.model, p.options.ensemble) for p in task.points}) == len(task.points)
        for point in task.points:
            needs = bool(needs_members(point.options))
            resolve(point.options, choose_engine(point.model, point.engine, needs_abs_mean=needs))
            assert point.steps >= 5, "fewer give no error"
