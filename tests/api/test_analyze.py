"""The last mile: choosing chains and columns, citing a result, and input that is given back."""

import csv
import io
import json
import re
import warnings

import pytest

import hpcsubset
from hpcsubset import InputError
from hpcsubset.inputs.options import keys_of

QUICK = {"lattice": "2x2", "mass": 0.1, "warmup": 5, "steps": 60}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_takes_what_run_returns_and_says_how_the_runs_were_made(capsys):
    outcome = hpcsubset.run(**QUICK, mu=[0.4, 0.2], seed=7, start="cold", chains=2)
    results = hpcsubset.analyze(outcome, csv=True)
    assert results == hpcsubset.analyze("run.h5")
    assert [each.parameters["mu"] for each in results] == [0.4, 0.2]
    made = {"file": "run.h5", "seed": 7, "start": "cold", "warmup": 5, "chains": 2}
    assert results[0].summary()["runs"] == [made | {"versions": [hpcsubset.__version__]}]
    row = next(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [row[key] for key in ("mu", "seeds", "starts", "warmups")] == ["0.4", "7", "cold", "5"]


def test_each_chain_can_be_seen_and_left_out():
    hpcsubset.run(**QUICK, mu=0.3, seed=1, chains=3)
    hpcsubset.run(**QUICK, mu=0.3, seed=1, chains=2, output="two.h5")
    each = hpcsubset.analyze("run.h5", by_chain=True)
    assert [(x.summary()["file"], x.chain, x.steps) for x in each] == [
        ("run.h5", n, 60) for n in range(3)
    ]
    (rest,), (two,) = hpcsubset.analyze("run.h5", without="run.h5:2"), hpcsubset.analyze("two.h5")
    assert (rest.observables, rest.notes) == (two.observables, ("chain run.h5:2 is left out",))
    (last,) = hpcsubset.analyze("run.h5", without="run.h5:0,./run.h5:1")
    assert last.observables == each[2].observables
    for wrong, cause in [
        ("run.h5:3", "no chain 3"),
        ("run.h5", "such as"),
        ("two.h5:0", "such as"),
    ]:
        with pytest.raises(InputError, match=cause):
            hpcsubset.analyze("run.h5", without=wrong)


@pytest.mark.parametrize("command", ["analyze", "run", "transition"])
def test_every_flag_is_a_keyword_or_is_said_to_be_none(command):
    function = getattr(hpcsubset, command)
    missing = keys_of(command).keys() - function.__signature__.parameters.keys()
    assert missing == (set() if command == "analyze" else {"dry_run", "quiet", "json"})
    for name in missing:
        with pytest.raises(TypeError, match=f"only the command `hpcsubset {command}`"):
            function(**{name: True})


def test_an_error_names_the_keyword_and_doing_what_it_says_works():
    hpcsubset.run(**QUICK)
    with pytest.raises(InputError, match="add resume=True to") as refusal:
        hpcsubset.run(**QUICK)
    assert "--" not in str(refusal.value)
    assert hpcsubset.run(**QUICK, resume=True).finished


def test_an_imaginary_mu_that_is_given_back_is_not_misread_in_silence():
    (point,) = hpcsubset.analyze(hpcsubset.run(**QUICK, mu=0.2j))
    mu = json.loads(json.dumps(point.summary()))["parameters"]["mu"]
    with pytest.warns(UserWarning, match='write "0.2j"') as caught:
        hpcsubset.run(**QUICK, mu=mu, output="again.h5")
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="0.2j"), pytest.raises(InputError, match="no point"):
        hpcsubset.analyze("run.h5", select={"mu": mu})
    links = hpcsubset.read_links("run.h5").links
    assert hpcsubset.weight(links, mu=mu).sigma == hpcsubset.weight(links, mu=0.2j).sigma
    with warnings.catch_warnings(action="error"):
        assert hpcsubset.run(**QUICK, mu=[mu], output="same.h5").finished
        assert hpcsubset.analyze("same.h5")[0].model.mu == 0.2j
        hpcsubset.run(**QUICK, mu=[0, 0.2], output="real.h5")


def test_the_steps_that_a_short_run_is_told_to_take_are_enough():
    outcome = hpcsubset.run(**QUICK | {"steps": 400}, mu=0.3, seed=1)
    (advice,) = (x for x in hpcsubset.analyze(outcome, discard=360)[0].warnings if "too short" in x)
    steps = int(re.search(r"--resume --steps (\d+)", advice)[1])
    assert 400 < steps < 1000
    (longer,) = hpcsubset.analyze(hpcsubset.run(resume=True, steps=steps), discard=360)
    assert longer.effective_samples > 60


def test_one_point_of_a_scan_grows_and_one_starts_a_new_run():
    hpcsubset.run(**QUICK, mu="0.2,0.4,0.6", seed=1)
    grown = hpcsubset.run(resume=True, point=1, steps=90)
    assert [each.steps for each in hpcsubset.analyze(grown)] == [60, 90, 60]
    with pytest.raises(InputError, match="no point 3"):
        hpcsubset.run(resume=True, point=3)
    with pytest.warns(RuntimeWarning, match="from point 1 of run.h5"):
        hpcsubset.run(**QUICK, mu=0.45, start="run.h5", output="near.h5", seed=2)
    hpcsubset.run(**QUICK, mu=0.45, start="run.h5:1", output="named.h5", seed=2)
    near, named = (hpcsubset.analyze(name)[0].observables for name in ("near.h5", "named.h5"))
    assert near == named
