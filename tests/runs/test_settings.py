import inspect
import itertools
import sys
from functools import partial

import numpy as np
import pytest

from hpcsubset import history
from hpcsubset.api.run import run
from hpcsubset.errors import InputError
from hpcsubset.inputs.options import MAX_STEPS, TargetError, keys_of, read_keys
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import hot_links
from hpcsubset.runs.settings import make_settings
from hpcsubset.storage.runs.run_file import read_description, read_run

from support.runs import StopAtLook, run_alone


def settings(**keys):
    return make_settings(read_keys("run", keys.items()))


def histories(path):
    return [chain.history for point in read_run(path).points for chain in point.chains]


def test_a_scan_is_every_combination_with_mu_fastest():
    points = settings(mu="0:0.2:0.1", mass=[0, 0.5], lattice="2x2,4x2", beta="[0,1]").points
    models = [point.model for point in points]
    assert [(str(m.lattice), m.beta, m.mass, m.mu) for m in models] == list(
        itertools.product(["2x2", "4x2"], [0, 1], [0, 0.5], [0, 0.1, 0.2])
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"mu": "0:1:0.001", "mass": "0:1:0.001", "beta": "0:1:0.001"}, "limit of 10000 points"),
        ({"mu": "0:1:0.001", "chains": 1000}, "limit of 100000 chains"),
        ({"mu": "0.1,0.2", "point": 2}, "points are 0 to 1"),
        ({"lattice": None}, "no lattice"),
        ({"lattice": None, "resume": True, "output": "absent.h5"}, "no absent.h5 to resume"),
    ],
)
def test_what_cannot_run_is_refused_before_any_point_is_built(keys, cause):
    with pytest.raises(InputError, match=cause):
        settings(**{"lattice": "2x2"} | keys)


def test_python_has_a_keyword_for_every_key_that_is_not_about_printing():
    keywords = set(inspect.signature(run).parameters) - {"input_file", "progress"}
    assert keywords == set(keys_of("run")) - {"dry_run", "json", "quiet"}


def test_a_resume_takes_what_is_not_given_from_the_file(tmp_path):
    keys = {"lattice": "2x2", "mu": [0.2, 0.1], "mass": 0.3, "flavours": 2, "boundary": "periodic"}
    keys |= {"subset": "tslice", "chains": 2, "warmup": 3, "proposal": "plain", "updates": 2}
    seed = run(**keys, steps=4, output=tmp_path / "parts.h5").seed
    run(output=tmp_path / "parts.h5", resume=True, steps=6)
    outcome = run(output=tmp_path / "parts.h5", resume=True, steps=9, mass="0.3")
    run(**keys, steps=9, seed=seed, output=tmp_path / "whole.h5")
    assert (outcome.finished, outcome.seed, outcome.steps_done) == (True, seed, 36)
    np.testing.assert_equal(histories(tmp_path / "parts.h5"), histories(tmp_path / "whole.h5"))


@pytest.mark.parametrize(
    "other", [{"mass": 0.2}, {"mu": 0.1}, {"observables": "sign"}, {"warmup": 4}]
)
def test_a_resume_refuses_a_key_that_differs_from_the_file(tmp_path, other):
    output = tmp_path / "run.h5"
    run(lattice="2x2", mu=[0.1, 0.2], steps=3, warmup=3, output=output)
    before = output.read_bytes()
    with pytest.raises(InputError):
        run(output=output, resume=True, steps=5, **other)
    assert output.read_bytes() == before


def test_one_point_of_a_scan_equals_that_point_of_the_whole(tmp_path):
    keys = {"lattice": [2, 2], "mu": np.array([0.1, 0.2]), "seed": 1, "warmup": 3}
    run(**keys, steps=5, output=tmp_path / "whole.h5")
    run(**keys, steps=3, output=tmp_path / "one.h5", point=1)
    run(steps=5, output=tmp_path / "one.h5", point=1, resume=True)
    np.testing.assert_equal(histories(tmp_path / "one.h5"), histories(tmp_path / "whole.h5")[1:])


def test_python_writes_nothing_for_an_input_file_that_asks_for_a_dry_run(tmp_path):
    (tmp_path / "input.toml").write_text("lattice = 2x2\ndry_run = true")
    with pytest.raises(InputError, match="dry run"):
        run(tmp_path / "input.toml", output=tmp_path / "run.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["input.toml"]


@pytest.mark.parametrize(
    "typed",
    [
        "density=0.01,plaquette=1%",
        "Density = 1e-2, plaquette = 1 %",
        ["density=0.01", "plaquette=1%"],
        {"density": 0.01, "plaquette": "1%"},
    ],
)
def test_targets_lift_the_default_number_of_steps(typed):
    (point,) = settings(lattice="2x2", target_error=typed).points
    assert point.targets == (TargetError("density", 0.01), TargetError("plaquette", 0.01, True))
    assert point.steps == MAX_STEPS
    assert settings(lattice="2x2", target_error=typed, steps=50).points[0].steps == 50


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("0.01", "write it like density=0.01"),
        ("density=0,01", "point for decimals"),
        ("density=0", "above zero"),
        ("densty=0.1", "unknown observable"),
        ("density=0.1,density=0.2", "twice"),
        ("pressure=0.1", "whole scan"),
        ("number_susceptibility=0.1", "number_susceptibility=True"),
        ("phase_quenched_density=0.1", "ensemble='phase-quenched'"),
        ("plaquette=0.1", "not measured on 4"),
        ("susceptibility=0.1", "susceptibility=True"),
    ],
)
def test_a_target_that_cannot_be_met_is_refused(tmp_path, typed, cause):
    with pytest.raises(InputError, match=cause):
        run(lattice="4", target_error=typed, output=tmp_path / "run.h5")
    assert not list(tmp_path.iterdir())


def test_a_resume_keeps_or_changes_the_targets(tmp_path):
    def resumed(**keys):
        (point,) = settings(output=tmp_path / "run.h5", resume=True, **keys).points
        return point.steps, ",".join(map(str, point.targets))

    run(lattice="2x2", steps=3, warmup=1, output=tmp_path / "run.h5")
    assert resumed(target_error="sign=0.07%") == (MAX_STEPS, "sign=0.07%")
    run(target_error="density=1e-9", steps=5, output=tmp_path / "run.h5", resume=True)
    assert resumed() == (5, "density=1e-09")
    assert resumed(steps=9) == (9, "density=1e-09")
    assert resumed(target_error="density=1%") == (5, "density=1%")
    assert resumed(target_error="none", steps=7) == (7, "")


@pytest.mark.parametrize("own", [{}, {"engine": "lu", "proposal": "plain"}])
def test_a_widened_scan_equals_the_whole_one(tmp_path, own):
    keys, output = {"lattice": "2x2", "steps": 4, "warmup": 2, "seed": 1} | own, tmp_path / "a.h5"
    run(**keys, mu=[0.2, 0.3], output=output)
    with pytest.warns(RuntimeWarning, match="adding 1 new point"):
        assert run(mu="0.1:0.3:0.1", output=output, resume=True).steps_done == 12
    run(**keys, mu=[0.2, 0.3, 0.1], output=tmp_path / "whole.h5")
    assert read_description(output).points == read_description(tmp_path / "whole.h5").points
    np.testing.assert_equal(histories(output), histories(tmp_path / "whole.h5"))


def test_a_stopped_scan_widens_and_new_points_begin_from_its_stored_links(tmp_path):
    start, output = tmp_path / "start.npy", tmp_path / "run.h5"
    np.save(start, hot_links(Lattice((2, 2)), np.random.default_rng(3)))
    keys = {"lattice": "2x2", "steps": 20, "warmup": 2, "seed": 1, "start": start}
    run(**keys, mu=[0.2, 0.3], output=tmp_path / "whole.h5")
    assert not run_alone(settings(**keys, mu=0.2, output=output), stop=StopAtLook(8)).finished
    start.unlink()
    with pytest.raises(InputError, match="cannot start several lattices"):
        run(lattice="2x2,4x2", output=output, resume=True)
    wider = settings(mu=[0.3, 0.2], output=output, resume=True)
    assert not run_alone(wider, stop=StopAtLook(4)).finished
    assert run(output=output, resume=True).finished
    np.testing.assert_equal(histories(output), histories(tmp_path / "whole.h5"))


def test_numbers_that_differ_by_rounding_resume_the_same_chains(tmp_path):
    mu = np.arange(-0.3, 0.4, 0.1)[[3, 6]]
    assert not {0.0, 0.3} & set(mu)
    keys = {"lattice": "2x2", "warmup": 2, "seed": 1}
    run(**keys, mu=mu, steps=3, output=tmp_path / "parts.h5")
    run(**keys, mu="0,0.3", steps=5, output=tmp_path / "parts.h5", resume=True)
    run(**keys, mu=mu, steps=5, output=tmp_path / "whole.h5")
    np.testing.assert_equal(histories(tmp_path / "parts.h5"), histories(tmp_path / "whole.h5"))


@pytest.mark.parametrize(
    "typed", ["Anti Polyakov=1%,anti-polyakov=0.001", {"antipolyakov": ["1%", 0.001]}]
)
def test_an_observable_may_have_a_relative_and_an_absolute_target(typed):
    (point,) = settings(lattice="2x2", target_error=typed).points
    assert list(map(str, point.targets)) == ["anti_polyakov=1%", "anti_polyakov=0.001"]


def test_an_imaginary_scan_resumes_widens_and_is_selected(tmp_path):
    keys, output = {"lattice": "2x2", "warmup": 2, "seed": 1}, tmp_path / "parts.h5"
    run(**keys, mu=[0, 0.1j + 0.2j], steps=2, output=output)
    run(mass=0, steps=3, output=output, resume=True)
    with pytest.raises(InputError, match=r"mu 0\.0,0\.3j, not 0\.3: .* mu 0\.0,0\.3,0\.3j to add"):
        run(mu=0.3, output=output, resume=True)
    with pytest.warns(RuntimeWarning, match="adding 1 new point"):
        run(mu="0j:0.6j:0.3j", steps=4, output=output, resume=True)
    run(**keys, mu=[0, 0.1j + 0.2j, 0.6j], steps=4, output=tmp_path / "whole.h5")
    np.testing.assert_equal(histories(output), histories(tmp_path / "whole.h5"))
    (chain,) = history(output, select="mu=0.6i")
    assert chain.parameters["mu"] == [0, 0.6]


def test_run_reads_its_keywords_under_a_debugger(tmp_path, request):
    def trace(frame, event, argument):
        if frame.f_code is run.__wrapped__.__code__:
            frame.f_locals  # noqa: B018 (on Python 3.12 this refills the dictionary of locals())
            return trace
        return None

    request.addfinalizer(partial(sys.settrace, sys.gettrace()))
    sys.settrace(trace)
    assert run(lattice="2x2", steps=1, warmup=0, output=tmp_path / "run.h5").finished
