"""`members` against known weights and plain determinants, and `measure` against the engines."""

import tracemalloc
from functools import reduce
from itertools import islice

import numpy as np
import pytest

import hpcsubset
from hpcsubset import InputError, measure, members
from hpcsubset.engines import enumeration
from hpcsubset.inputs.model_input import read_model
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import wilson_action
from hpcsubset.physics.su3 import cold_links, dagger, hot_links

from support import brute_force
from support.reference import WEIGHTS, weight_case

pytestmark = pytest.mark.filterwarnings("ignore:over the saved links")


def field(lattice, seed=1):
    return hot_links(read_model(lattice).lattice, np.random.default_rng(seed))


def everything(links, **physics):
    return map(np.concatenate, zip(*members(links, **physics), strict=True))


def polyakov(fields):
    lines = reduce(np.matmul, fields[..., 0, :, :].swapaxes(0, 1))
    return np.trace(lines, axis1=-2, axis2=-1).reshape(len(fields), -1).mean(axis=1) / 3


def plaquette(fields):
    """In two dimensions."""
    t, x = fields[..., 0, :, :], fields[..., 1, :, :]
    loops = t @ np.roll(x, -1, axis=1) @ dagger(np.roll(t, -1, axis=2)) @ dagger(x)
    return np.trace(loops, axis1=-2, axis2=-1).real.mean(axis=(1, 2)) / 3


@pytest.mark.parametrize(
    "name", [name for name in WEIGHTS if weight_case(name)[0].subset.members <= 3**8]
)
def test_the_mean_weight_is_the_known_one(name):
    model, links, expected = weight_case(name)
    physics = model.parameters() | {"mu": model.mu}
    del physics["lattice"]
    _, weights = everything(links, **physics)
    assert len(weights) == model.subset.members
    assert np.abs(weights).mean() == pytest.approx(expected["abs_mean"], rel=1e-10)
    assert abs(weights.mean() - complex(*expected["sigma"])) <= 1e-10 * expected["abs_mean"]


@pytest.mark.parametrize("batch_bytes", [1, 50_000, 2**23])
@pytest.mark.parametrize(
    ("lattice", "physics"),
    [
        ("4x2", {"subset": "slices:0,2", "mu": 0.3, "beta": 2}),
        ("2x2", {"subset": "spacetime", "mu": 0.2j, "mass": 0.1, "beta": 1, "flavours": 2}),
        ("4x4", {"subset": "collective", "mu": 0.3, "beta": 1, "boundary": "periodic"}),
        ("6", {"subset": "full", "mu": 0.3}),
        ("2x2", {"subset": "none", "mu": 0.3}),
    ],
)
def test_each_member_has_its_own_weight_in_any_batches(monkeypatch, lattice, physics, batch_bytes):
    monkeypatch.setattr(enumeration, "_BATCH_BYTES", batch_bytes)
    links, model = field(lattice), read_model(lattice, **physics)
    fields, weights = everything(links, **physics)
    np.testing.assert_allclose(fields, list(brute_force.members(model, links)), atol=1e-15)
    plain = [
        np.linalg.det(dirac_matrix(model, each)) ** model.flavours
        * np.exp(-wilson_action(each, model.beta))
        for each in fields
    ]
    np.testing.assert_allclose(weights, plain, rtol=1e-9)


def test_the_members_of_a_drawn_subset_share_one_gauge_factor():
    physics = {"mu": 0.3, "beta": 1.0, "subset": "drawn:200"}
    links, model = field("6x4"), read_model("6x4", **physics)
    fields, weights = everything(links, **physics, seed=1)
    assert 9 < len(fields) <= 200
    np.testing.assert_array_equal(fields[0], links)
    determinants = np.array([np.linalg.det(dirac_matrix(model, each)) for each in fields])
    np.testing.assert_allclose(weights, determinants * np.exp(-wilson_action(links, 1.0)), 1e-9)
    assert np.array_equal(fields, next(everything(links, **physics, seed=1)))
    assert not np.array_equal(fields, next(everything(links, **physics, seed=2)))


def test_weights_beyond_the_range_of_a_double_share_one_scale(monkeypatch):
    monkeypatch.setattr(enumeration, "_BATCH_BYTES", 1)
    links, physics = field("4x2"), {"mu": 4.0, "flavours": 16}
    _, weights = everything(links, **physics)
    known = hpcsubset.weight(links, **physics)
    assert known.sigma is None
    ratio = np.exp(known.log_abs_sigma - known.log_abs_mean + 1j * known.phase)
    assert weights.sum() / np.abs(weights).sum() == pytest.approx(ratio)


@pytest.mark.filterwarnings("error")
def test_a_field_may_be_singular():
    links = cold_links(read_model("4x2").lattice)
    _, weights = everything(links, boundary="periodic")
    assert abs(weights[0]) < 1e-20
    assert weights.mean() == pytest.approx(hpcsubset.weight(links, boundary="periodic").sigma)


def test_a_huge_subset_starts_at_once_in_little_memory():
    tracemalloc.start()
    sizes = [len(weights) for _, weights in islice(members(field("8x4"), mu=0.3), 8)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert min(sizes) > 1
    assert peak < 60e6


@pytest.mark.parametrize(
    ("links", "physics", "cause"),
    [
        (np.eye(3), {}, "shape"),
        (field("2x2"), {"subset": "most"}, "unknown subset"),
        (field("64x2"), {}, "take a smaller one"),
        (
            cold_links(read_model("16^4").lattice),
            {"subset": "none"},
            "needs .* for the Dirac matrix",
        ),
    ],
)
def test_bad_input_is_refused_before_the_first_batch(links, physics, cause):
    with pytest.raises(InputError, match=cause):
        members(links, **physics)


@pytest.fixture
def made(tmp_path):
    def make(**changes):
        given = {"lattice": "4x2", "mu": 0.3, "steps": 30, "warmup": 10, "save_links_every": 1}
        hpcsubset.run(**given | changes, seed=1, output=tmp_path / "run.h5")
        return tmp_path / "run.h5"

    return make


def assert_same(own, built_in):
    found = own.value, own.error, own.tau_int
    assert found == pytest.approx((built_in.value, built_in.error, built_in.tau_int), rel=1e-7)


@pytest.mark.parametrize("ensemble", ["subset", "phase-quenched"])
@pytest.mark.parametrize(
    "physics",
    [
        {"subset": "slices:1,3", "beta": 1.5, "chains": 2},
        {"subset": "collective", "boundary": "periodic", "mass": 0.1, "flavours": 2},
        {"subset": "none"},
        {"subset": "drawn:30", "beta": 2.0},
    ],
    ids=lambda physics: physics["subset"],
)
def test_own_loops_give_the_built_in_values_and_errors(made, physics, ensemble):
    path = made(**physics, ensemble=ensemble)
    (point,) = hpcsubset.analyze(path, exact="never")
    assert_same(measure(path, polyakov), point.observables["polyakov"])
    assert_same(measure(path, lambda u: polyakov(u).conj()), point.observables["anti_polyakov"])
    assert_same(measure(path, plaquette), point.observables["plaquette"])


@pytest.mark.parametrize(
    "changes",
    [{"engine": "strip"}, {"lattice": "6"}, {"lattice": "2x2x2", "subset": "tslice", "beta": 1}],
    ids=["strip engine", "one dimension", "three dimensions"],
)
@pytest.mark.filterwarnings("error:the function is not gauge invariant")
def test_other_engines_and_dimensions_can_be_measured(made, changes):
    path = made(**changes, steps=12)
    assert_same(measure(path, polyakov), hpcsubset.analyze(path)[0].observables["polyakov"])


def test_the_members_of_a_stored_draw_give_the_weight_of_that_step(made):
    physics = {"mu": 0.3, "beta": 1.0, "subset": "drawn:30"}
    path = made(**physics, steps=3)
    stored = hpcsubset.read_links(path, step=2)
    _, weights = everything(stored.links, **physics, draw=stored.draw)
    log_weights = hpcsubset.history(path)[0].columns["log_weight"]
    assert np.log(abs(weights.mean().real)) == pytest.approx(log_weights[1])


def test_the_point_the_saved_steps_and_the_discarded_ones_are_respected(made):
    path = made(mu=[0.2, 0.5], subset="none", save_links_every=3)
    columns = hpcsubset.history(path)[1].columns
    kept = (columns["step"] % 3 == 0) & (columns["step"] > 10)
    expected = columns["polyakov"][kept].sum() / columns["sign"][kept].sum()
    assert measure(path, polyakov, point=1, discard=10).value == pytest.approx(expected)


def test_progress_is_shown_unless_it_is_switched_off(made, capsys):
    path = made(subset="tslice")
    measure(path, polyakov, progress=False)
    assert capsys.readouterr() == ("", "")
    measure(path, polyakov)
    assert "100%" in capsys.readouterr().err


def test_doubts_become_warnings(made):
    path = made(subset="tslice")
    with pytest.warns(UserWarning, match="too short") as heard:
        measure(path, plaquette)
    assert not any("gauge" in str(each.message) for each in heard)
    with pytest.warns(UserWarning, match="not gauge invariant"):
        measure(path, lambda fields: fields[:, 0, 0, 0, 0, 0])


def never_called(fields):
    raise AssertionError


@pytest.mark.parametrize(
    ("run", "function", "keywords", "cause"),
    [
        ({"save_links_every": 0}, never_called, {}, "--save-links-every"),
        ({"lattice": "20x2", "warmup": 0, "steps": 1}, never_called, {}, "members"),
        ({"mu": [0.1, 0.2]}, never_called, {}, "name one"),
        ({}, never_called, {"point": 1}, "name one"),
        ({}, never_called, {"discard": 30}, "discard fewer"),
        ({}, "polyakov", {}, "must be a function"),
        ({}, lambda fields: 1.0, {}, "one number per field"),
        ({}, lambda fields: np.full(len(fields), np.nan), {}, "NaN"),
    ],
)
def test_what_cannot_be_measured_is_refused(made, run, function, keywords, cause):
    with pytest.raises(InputError, match=cause):
        measure(made(**run), function, **keywords)
