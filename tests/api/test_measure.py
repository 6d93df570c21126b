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
    def make(name="run.h5", **changes):
        given = {"lattice": "4x2", "mu": 0.3, "steps": 30, "warmup": 10, "save_links_every": 1}
        hpcsubset.run(**given | {"seed": 1} | changes, output=tmp_path / name)
        return tmp_path / name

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
        {"subset": "reflected:8", "beta": 2.0, "mass": 0.1, "lattice": "4x4"},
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


def test_a_vector_from_several_files_gives_the_built_in_values_with_their_correlations(made):
    files = [made(f"{seed}.h5", seed=seed, subset="tslice", beta=1, steps=60) for seed in (1, 2)]

    def vector(fields):
        loop = polyakov(fields)
        return np.stack([loop, plaquette(fields), -2 * loop, 1 + 0 * loop], axis=1)

    with pytest.warns(UserWarning, match="counted once"):
        found = measure([*files, files[0]], vector)
    (point,) = hpcsubset.analyze(files)
    assert len(found) == 4
    assert_same(found[0], point.observables["polyakov"])
    assert_same(found[1], point.observables["plaquette"])
    assert found.correlation[0, 2] == pytest.approx(-1)
    assert 0 < abs(found.correlation[0, 1]) < 0.6
    assert found.covariance[0, 2] == pytest.approx(-2 * found[0].error ** 2)
    assert (str(found[3]), found.correlation[3].tolist()) == ("1", [0, 0, 0, 1])
    assert found[1:3].values.tolist() == [found[1].value, found[2].value]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mass": 0.1}, "differ in mass"),
        ({"subset": "none"}, "differ in subset"),
        ({"ensemble": "phase-quenched"}, "differ in ensemble"),
        ({"warmup": 11}, "same random stream"),
    ],
)
def test_files_that_do_not_add_up_are_refused(made, change, cause):
    with pytest.raises(InputError, match=cause):
        measure([made("a.h5", steps=2), made("b.h5", steps=2, **change)], never_called)


@pytest.mark.parametrize("mu", [0.3, 0.2j])
def test_the_dirac_matrix_gives_the_built_in_fermionic_observables(made, mu):
    def vector(fields):
        inverse = np.linalg.inv(hpcsubset.dirac_matrix(fields, mu=mu, mass=0.1))
        condensate = 2 * np.trace(inverse, axis1=1, axis2=2) / 8
        return np.stack([condensate, -1j * polyakov(fields)], axis=1)

    path = made(mu=mu, mass=0.1, subset="tslice")
    found, (point,) = measure(path, vector), hpcsubset.analyze(path)
    assert_same(found[0], point.observables["condensate"])
    if mu.imag:
        assert_same(found[1], point.observables["imaginary_polyakov"])


@pytest.mark.parametrize("name", ["2x2-periodic", "4-massive", "4x2x2-massless"])
def test_the_determinants_of_many_fields_add_up_to_the_known_weight(name):
    model, links, expected = weight_case(name)
    physics = {"mu": model.mu, "mass": model.mass, "boundary": model.boundary}
    if model.subset.members > 3**8:
        model = model.with_subset("collective")
        expected = {"sigma": [hpcsubset.weight(links, subset="collective", **physics).sigma]}
    fields = np.array(list(brute_force.members(model, links)))
    matrices = hpcsubset.dirac_matrix(fields[None], **physics)
    assert matrices.shape == (1, len(fields), *[3 * model.lattice.volume] * 2)
    assert np.linalg.det(matrices).mean() == pytest.approx(complex(*expected["sigma"]))
    np.testing.assert_array_equal(hpcsubset.dirac_matrix(fields[1], **physics), matrices[0, 1])


@pytest.mark.parametrize("fields", [np.eye(3), np.ones((4, 2, 3, 3)), np.ones((3, 1, 3, 3)), "U"])
def test_what_is_no_field_has_no_dirac_matrix(fields):
    with pytest.raises(InputError):
        hpcsubset.dirac_matrix(fields)


@pytest.mark.parametrize("subset", ["drawn:30", "reflected:4"])
def test_the_members_of_a_stored_draw_give_the_weight_of_that_step(made, subset):
    physics = {"mu": 0.3, "beta": 1.0, "subset": subset}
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


def test_a_log_gets_lines_of_progress_unless_that_is_switched_off(made, capsys, monkeypatch):
    monkeypatch.setattr("hpcsubset.progress._log_pause", lambda elapsed: 0)
    path = made(subset="tslice")
    measure(path, polyakov, progress=False)
    assert capsys.readouterr() == ("", "")
    measure(path, polyakov)
    log = capsys.readouterr().err
    assert "100%" in log
    assert "\r" not in log


def test_doubts_become_warnings(made):
    path = made(subset="tslice")
    with pytest.warns(UserWarning, match="too short") as heard:
        measure(path, plaquette)
    assert not any("gauge" in str(each.message) for each in heard)
    with pytest.warns(UserWarning, match="not gauge invariant"):
        measure(path, lambda fields: 1e-20 * fields[:, 0, 0, 0, 0, 0])


def never_called(fields):
    raise AssertionError


@pytest.mark.parametrize(
    ("run", "function", "keywords", "cause"),
    [
        ({"save_links_every": 0}, never_called, {}, "save_links_every"),
        ({"lattice": "20x2", "warmup": 0, "steps": 1}, never_called, {}, "members"),
        ({"mu": [0.1, 0.2]}, never_called, {}, "name one"),
        ({}, never_called, {"point": 1}, "name one"),
        ({}, never_called, {"discard": 30}, "discard fewer"),
        ({}, "polyakov", {}, "must be a function"),
        ({}, lambda fields: 1.0, {}, "one number per field"),
        ({}, lambda fields: np.ones((len(fields), 2, 2)), {}, "one vector"),
        ({}, lambda fields: np.ones((len(fields), len(fields))), {}, "fixed length"),
        ({}, lambda fields: np.full(len(fields), np.nan), {}, "NaN"),
    ],
)
def test_what_cannot_be_measured_is_refused(made, run, function, keywords, cause):
    with pytest.raises(InputError, match=cause):
        measure(made(**run), function, **keywords)


def test_a_transposed_vector_is_refused_even_where_its_length_is_that_of_a_batch(tmp_path):
    path = tmp_path / "run.h5"
    hpcsubset.run(lattice="2x2", subset="collective", steps=6, save_links_every=1, output=path)
    with pytest.raises(hpcsubset.InputError, match="the first axis counts the fields"):
        hpcsubset.measure(path, lambda fields: np.ones((3, len(fields))))
