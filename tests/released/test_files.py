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
PHYSICS = ("mu", "mass", "beta", "flavours", "boundary", "subset")


def assert_kept(before, after):
    for key, values in before.items():
        np.testing.assert_equal({name: after[key][name] for name in values}, values)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_file_opens_whole(name):
    points, steps = hpcsubset.analyze(name, exact="never"), stored_steps(name)
    assert [(point.chains, point.steps) for point in points] == RUNS[name][0]
    for number, point in enumerate(points):
        rows = [values for key, values in steps.items() if key[0] == number]
        for column in ("density", "condensate", "plaquette", "polyakov", "anti_polyakov"):
            mean = sum(row[column] for row in rows) / sum(row["sign"] for row in rows)
            assert point.observables[column].value == pytest.approx(mean, abs=1e-12)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on_and_its_rows_belong_to_its_links(command, name):
    before, (stored, last) = stored_steps(name), RUNS[name]
    command(f"run --output {name} --resume --quiet" + f" --steps {last}" * (name == "finished.h5"))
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
