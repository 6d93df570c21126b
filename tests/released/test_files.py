"""Run files and folders open whole and go on. How they go on may change, so it is not pinned."""

import json
from pathlib import Path

import numpy as np
import pytest

import hpcsubset

from support.released import stored_steps

# The chains and the stored steps of each point, and the steps per chain to go on to.
RUNS = {
    "finished.h5": ([(2, 24), (2, 24)], 18),
    "killed.h5": ([(1, 7)], 12),  # three of its steps are in the journal alone
    "inside.h5": ([(1, 2)], 3),  # one of the 31 work items of its third step is summed
}
RUNS_0_2_0 = {
    "drawn.h5": [(2, 12), (2, 12)],  # finished, with the links of every second step
    "auto.h5": [(1, 161), (1, 128)],  # tslice and drawn:2187, both short of their target errors
    "inside-drawn.h5": [(1, 2)],  # 64 of the 243 work items of its third and last step are summed
}
RUNS_0_3_0 = {
    "reflected.h5": [(1, 30)] * 3,  # a scan in beta, with the links of every 15th step
    "pressure.h5": [(1, 30)] * 3,  # a scan in mu from 0, with the number susceptibility
    "imaginary.h5": [(1, 30)],  # with canonical weights
}
STORED = {name: stored for name, (stored, _) in RUNS.items()} | RUNS_0_2_0 | RUNS_0_3_0
PHYSICS = ("mu", "mass", "beta", "flavours", "boundary", "subset")


def assert_kept(before, after):
    for key, values in before.items():
        np.testing.assert_equal({name: after[key][name] for name in values}, values)


@pytest.mark.parametrize("name", STORED)
def test_a_run_file_opens_whole(name):
    points, steps = hpcsubset.analyze(name, exact="never"), stored_steps(name)
    assert [(point.chains, point.steps) for point in points] == STORED[name]
    for number, point in enumerate(points):
        rows = [values for key, values in steps.items() if key[0] == number]
        for column in ("density", "condensate", "plaquette", "polyakov", "anti_polyakov"):
            mean = sum(row[column] for row in rows) / sum(row["sign"] for row in rows)
            assert point.observables[column].value == pytest.approx(mean, abs=1e-12)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on_and_its_rows_belong_to_its_links(command, name):
    before, (stored, last) = stored_steps(name), RUNS[name]
    more = f"--steps {last}" if name == "finished.h5" else ""
    command(f"run --output {name} --resume --quiet {more}")
    assert [path.name for path in Path().glob(f"{name}*")] == [name]
    after = stored_steps(name)
    assert_kept(before, after)
    chains = [(point, chain) for point, (count, _) in enumerate(stored) for chain in range(count)]
    assert sorted(after) == [(*chain, step) for chain in chains for step in range(1, last + 1)]

    points = hpcsubset.analyze(name, exact="never")
    for (point, chain, step), row in after.items():
        if name == "finished.h5" and step % 6:  # its other links are not saved
            continue
        links = hpcsubset.read_links(name, point=point, chain=chain, step=step).links
        physics = {key: points[point].parameters[key] for key in PHYSICS}
        fresh = hpcsubset.weight(links, **physics, derivatives=True)
        size, volume = abs(fresh.sigma.real), np.prod(links.shape[:-3])
        assert row["log_weight"] == pytest.approx(np.log(size), abs=1e-7)
        assert row["density"] == pytest.approx(fresh.dsigma_dmu.real / size / volume, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "flags", "saved"),
    [
        ("drawn.h5", "--steps 10", [2, 4, 6, 8, 10]),
        ("inside-drawn.h5", "", [1, 2, 3]),
        ("reflected.h5", "--steps 45", [15, 30, 45]),
    ],
)
def test_a_drawn_run_goes_on_and_its_rows_belong_to_its_draws(command, name, flags, saved):
    before = stored_steps(name)
    command(f"run --output {name} --resume --quiet {flags}")
    assert [path.name for path in Path().glob(f"{name}*")] == [name]
    after = stored_steps(name)
    assert_kept(before, after)
    for point, chain in {key[:2] for key in before}:
        assert max(key[2] for key in after if key[:2] == (point, chain)) == saved[-1]
        for step in saved:
            found = hpcsubset.read_links(name, point=point, chain=chain, step=step)
            physics = {key: found.model.parameters()[key] for key in PHYSICS}
            sigma = hpcsubset.weight(found.links, **physics, draw=found.draw).sigma
            stored = after[point, chain, step]["log_weight"]
            assert stored == pytest.approx(np.log(abs(sigma.real)), abs=1e-7)


@pytest.mark.parametrize(
    "flags",
    ["", "--lattice 4x4 --mu 0.3,0.35 --mass 0.1 --subset auto --seed 22 --warmup 10"],
    ids=["from the file", "with its first command"],
)
def test_an_automatic_run_keeps_its_choices_and_reaches_its_targets(command, flags):
    before = stored_steps("auto.h5")
    (status,) = json.loads(command("status auto.h5 --json"))
    assert (status["state"], status["steps_done"]) == ("stopped", 289)
    assert [each["reached"] for each in status["targets"]] == [False] * 4
    result = json.loads(command(f"run --output auto.h5 --resume --json {flags}"))
    assert_kept(before, stored_steps("auto.h5"))
    assert (result["finished"], result["seed"]) == (True, 22)
    assert [(each["target"], each["reached"]) for each in result["targets"]] == 2 * [
        (0.012, True),
        (0.01, True),
    ]
    for point, subset in zip(result["points"], ("tslice", "drawn:2187"), strict=True):
        chosen = point["parameters"]
        assert (chosen["subset"], chosen["ensemble"]) == (subset, "phase-quenched")
        assert abs(point["observables"]["density"]["pull"]) < 5


def test_a_scan_keeps_its_pressure_and_goes_on_to_the_exact_one():
    before = stored_steps("pressure.h5")
    assert all("pressure" in point.observables for point in hpcsubset.analyze("pressure.h5"))
    assert hpcsubset.run(output="pressure.h5", resume=True, steps=300).finished
    assert_kept(before, stored_steps("pressure.h5"))
    last = hpcsubset.analyze("pressure.h5")[-1].observables
    assert abs(last["pressure"].pull) < 5
    assert abs(last["number_susceptibility"].pull) < 5


def test_a_run_at_imaginary_mu_goes_on_with_all_its_columns():
    before = stored_steps("imaginary.h5")
    assert hpcsubset.run(output="imaginary.h5", resume=True, steps=40).finished
    after = stored_steps("imaginary.h5")
    assert_kept(before, after)
    assert after[0, 0, 40].keys() == before[0, 0, 30].keys()
    (point,) = hpcsubset.analyze("imaginary.h5")
    mean = np.mean([row["imaginary_density"] for row in after.values()])
    assert point.observables["imaginary_density"].value == pytest.approx(mean)


def test_a_continued_chain_finds_the_exact_density():
    assert hpcsubset.run(output="finished.h5", resume=True, steps=150).finished
    for point in hpcsubset.analyze("finished.h5"):
        density = point.observables["density"]
        assert abs(density.pull) < 5
        assert density.error < 0.1


def test_a_search_goes_on(command):
    """Its first start is finished. The second has made 14 of 40 evaluations."""
    stored = json.loads(command("weight search/worst.npy --json"))
    assert stored["sigma"][0] / stored["abs_mean"] == pytest.approx(0.057331641384901655)
    result = json.loads(command("search --resume --json"))
    assert (result["finished"], result["verdict"]) == (True, "positive")
    assert result["parameters"]["seed"] == 14
    assert result["random"] == {"fields": 6, "negative": 0, "ratio": 0.42787038231168556}
    first, second = result["starts"]
    assert (first["ratio"], first["mu"]) == (0.057331641384901655, 0.47614933373293256)
    assert second["first_ratio"] == 0.855520915882846
    assert 14 < second["evaluations"] <= 40
    assert second["ratio"] < 0.08099089187292563
    worst = json.loads(command("weight search/worst.npy --json"))
    assert worst["sigma"][0] / worst["abs_mean"] == pytest.approx(result["worst"]["ratio"])


def test_a_reproduction_goes_on(command):
    """Its part `positivity` is finished, and `gauge-action` has 45 of 300 steps."""
    run, positivity = "reproduce/runs/gauge-action.h5", Path("reproduce/data/positivity.csv")
    before, table = stored_steps(run), positivity.read_text().splitlines()
    result = json.loads(command("reproduce --output reproduce --part gauge-action --json"))
    assert (result["finished"], result["preset"], result["seed"]) == (True, "quick", 15)
    assert result["parts"] == ["gauge-action", "positivity"]
    for old, new in zip(table, positivity.read_text().splitlines(), strict=True):
        assert new.startswith(old)
    after = stored_steps(run)
    assert (len(before), len(after)) == (45, 300)
    assert_kept(before, after)
