"""`run --observables`: what is measured, what is skipped, and what is said about the rest."""

import json
import re

import h5py
import numpy as np
import pytest

import hpcsubset
from hpcsubset.analysis.observables import IMAGINARY_PARTS, NAMES
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.sampling.chain import Chain, sample
from hpcsubset.sampling.measurement import MEASURABLE
from hpcsubset.sampling.options import USUAL, ChainOptions
from hpcsubset.storage.runs.run_file import read_description

from support.chains import model_of
from support.released import copy_files

POINT = {"lattice": "2x2", "mu": 0.3, "mass": 0.1, "beta": 1, "seed": 1, "warmup": 3, "steps": 30}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_each_observable_can_be_asked_for_alone(name):
    assert name in MEASURABLE
    given = POINT | {"mu": 0.3j if name in IMAGINARY_PARTS else 0.3, "subset": "collective"}
    outcome = hpcsubset.run(**given, observables=name, ensemble="phase-quenched")
    (point,) = hpcsubset.analyze(outcome)
    assert point.observables[name].error > 0
    assert not {*USUAL} <= point.observables.keys()


@pytest.mark.parametrize(
    ("lattice", "subset", "engine"),
    [
        *(("4x2", "full", engine) for engine in ("tree", "strip", "rank6")),
        ("4x4", "drawn:100", "tree"),
        ("4x4", "reflected:8", "tree"),
        ("4x4", "reflected:4", "lu"),
    ],
)
@pytest.mark.parametrize("mass", [0, 0.1])
def test_a_sum_skips_what_was_not_asked_for_and_the_chain_stays_the_same(
    lattice, subset, engine, mass
):
    model = model_of(lattice, mu=0.3, mass=mass, beta=2, subset=subset)

    def history(names):
        def summation(*arguments):
            asked.append((arguments[-1], sums := sum_alone(*arguments)))
            return sums

        options, asked = ChainOptions(warmup=0, observables=names), []
        return sample(Chain(make_engine(model, engine), options, (1,), summation), 3), *asked[-1]

    whole, *_ = history(USUAL)
    for name, needed in [
        ("plaquette", Extras.PLAQUETTE),
        ("polyakov", Extras.POLYAKOV),
        ("density", Extras.BY_MU),
    ]:
        part, extras, sums = history((name,))
        assert extras == needed
        assert sums.dsigma_dm == 0 or (name == "density" and engine != "strip")
        for column in ("sign", name):
            np.testing.assert_allclose(part[column], whole[column], atol=1e-9)


def test_what_is_missing_comes_with_the_flag_that_gives_it(tmp_path):
    hpcsubset.run(**POINT, observables="plaquette")
    (point,) = hpcsubset.analyze("run.h5", observables="density,plaquette", pyerrors="a.json")
    (names,) = re.findall(r"--observables (\S+)", " ".join(point.notes))
    with pytest.raises(hpcsubset.InputError, match=f"observables='{names}'"):
        hpcsubset.run(resume=True, target_error="density=0.1")
    with pytest.raises(hpcsubset.InputError, match="has observables plaquette,sign, not"):
        hpcsubset.run(resume=True, observables=names)
    hpcsubset.run(resume=True, steps=40)
    hpcsubset.run(**POINT | {"seed": 2}, observables=names, output="more.h5")
    (merged,) = hpcsubset.analyze("run.h5", "more.h5")
    assert merged.notes == ("only 30 of the 70 steps have measured the density",)
    with h5py.File("run.h5") as file:
        (stored,) = json.loads(file["description"][()])["points"]
    assert (stored["observables"], stored["observable_list"]) == (True, "plaquette,sign")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("plaquette_binder", "one plaquette"),
        ("phase_quenched_polyakov", "ensemble="),
        ("n", "unknown"),
    ],
)
def test_what_cannot_be_measured_is_refused(name, cause):
    with pytest.raises(hpcsubset.InputError, match=cause):
        hpcsubset.run(**POINT, observables=name)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_released_run_keeps_its_sweep_and_a_new_one_stores_its_own(tmp_path):
    copy_files(tmp_path)
    hpcsubset.run(output="reflected.h5", resume=True, steps=50)
    hpcsubset.run(lattice="2x2x2", subset="none", steps=1, warmup=0)
    old, new = (read_description(name).points[0].options for name in ("reflected.h5", "run.h5"))
    assert [(each.hits, each.route) for each in (old, new)] == [(4, "folded"), (4, "shells")]
    assert (old.ordered_draws, new.ordered_draws) == (False, True)


def test_only_where_the_default_subset_is_refused_does_a_run_take_auto():
    with pytest.warns(RuntimeWarning, match="too large on 10x6, so this run takes auto"):
        hpcsubset.run(lattice="2x2,10x6", observables="sign", steps=2, warmup=1)
    assert hpcsubset.run(resume=True, steps=3).finished
    assert [each.parameters["subset"] for each in hpcsubset.analyze("run.h5")] == ["full", "none"]
