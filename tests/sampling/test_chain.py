import math

import numpy as np
import pytest

from hpcsubset.engines.base import sum_alone
from hpcsubset.errors import InputError
from hpcsubset.physics import su3
from hpcsubset.physics.lattice import Lattice
from hpcsubset.sampling.chain import sample
from hpcsubset.sampling.ensembles import PHASE_QUENCHED
from hpcsubset.sampling.measurement import STEP_COLUMNS

from support import brute_force
from support.chains import model_of, new_chain

METHODS = [
    pytest.param({"proposal": proposal, "ensemble": ensemble}, id=f"{proposal}-in-{ensemble}")
    for proposal in ("phase-quenched", "plain")
    for ensemble in ("subset", "phase-quenched")
]
POINTS = [
    ("4", {"mu": 0.3, "mass": 0.1}),
    ("2x2", {"mu": 0.3, "boundary": "periodic"}),
    ("2x2", {"mu": 0.4, "mass": 0.2, "beta": 2, "flavours": 2, "subset": "spacetime"}),
    ("4x2", {"mu": 0.3, "subset": "none"}),
    ("4x2", {"mu": -0.3, "beta": 3, "subset": "slices:0,2"}),
    ("2x2x2", {"mu": 0.3, "mass": 0.1, "beta": 1, "subset": "tslice"}),
    ("2x2x2x2", {"mu": 0.3, "beta": 4, "subset": "collective"}),
]


def named(chain, row):
    return dict(zip(chain.columns, row, strict=True))


class Recorder:
    """A summation that notes whether each sum was asked for observables."""

    def __init__(self):
        self.calls = []

    def __call__(self, engine, links, subset, observables):
        self.calls.append(bool(observables))
        return sum_alone(engine, links, subset, observables)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("lattice", "physics"), POINTS, ids=[lattice for lattice, _ in POINTS])
def test_a_row_holds_the_means_over_the_subset_that_the_chain_kept(lattice, physics, method):
    model, chain = model_of(lattice, **physics), new_chain(lattice, warmup=20, **physics, **method)
    row = {name: column[-1] for name, column in sample(chain, 5).items()}
    means = {name: value.real for name, value in brute_force.means(model, chain.links).items()}
    norm = abs(means["sigma"]) if method["ensemble"] == "subset" else means["abs_mean"]
    expected = {
        "sign": means["sigma"] / norm,
        "ratio": means["sigma"] / means["abs_mean"],
        "log_weight": math.log(abs(means["sigma"])),
        "density": means["dsigma_dmu"] / norm / model.lattice.volume,
        "condensate": means["dsigma_dm"] / norm / model.lattice.volume,
        "polyakov": means["polyakov"] / norm,
        "anti_polyakov": means["anti_polyakov"] / norm,
    }
    if model.lattice.dimensions > 1:
        expected["plaquette"] = means["plaquette"] / norm
    assert ("phase_quenched_density" in row) == (method["ensemble"] == "phase-quenched")
    assert set(row) - {*PHASE_QUENCHED.own_columns} == {*STEP_COLUMNS, "rounding", *expected}
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-8)


def test_negative_weights_keep_their_sign():
    model = model_of("8x2", mu=0.3, subset="collective")
    chain = new_chain("8x2", mu=0.3, subset="collective", warmup=0)
    signs = []
    for _ in range(20):
        signs.append(named(chain, chain.step())["sign"])
        assert signs[-1] == np.sign(brute_force.means(model, chain.links)["sigma"].real)
    assert set(signs) == {-1, 1}


@pytest.mark.parametrize("proposal", ["phase-quenched", "plain"])
def test_a_rejection_restores_the_links_and_counts_their_measurement_again(proposal):
    chain = new_chain("6x2", mu=0.3, subset="none", proposal=proposal, warmup=0)
    row, verdicts = chain.step(), set()
    for _ in range(60):
        links, measurement = chain.links.copy(), row[len(STEP_COLUMNS) :]
        row = chain.step()
        rejected = not named(chain, row)["accepted"]
        assert np.array_equal(chain.links, links) == rejected
        assert (row[len(STEP_COLUMNS) :] == measurement) == rejected
        verdicts.add(rejected)
    assert verdicts == {True, False}


def test_where_most_proposals_are_rejected_only_the_accepted_get_observables():
    recorder = Recorder()
    chain = new_chain("4x2", mu=0.3, subset="none", proposal="plain", summation=recorder)
    sample(chain, 1)
    recorder.calls.clear()
    accepted = sample(chain, 100)["accepted"].sum()
    assert (recorder.calls.count(False), recorder.calls.count(True)) == (100, accepted)


def test_where_most_proposals_are_accepted_a_step_is_one_sum():
    recorder = Recorder()
    chain = new_chain("2x2", mu=0.3, summation=recorder)
    sample(chain, 1)
    recorder.calls.clear()
    sample(chain, 100)
    assert recorder.calls == [True] * 100


@pytest.mark.parametrize("method", METHODS)
def test_leaving_out_the_observables_changes_no_other_column(method):
    recorder, point = Recorder(), {"mu": 0.3, "subset": "tslice", **method}
    bare = sample(new_chain("4x2", observables=(), summation=recorder, **point), 50)
    full = sample(new_chain("4x2", **point), 50)
    assert not any(recorder.calls)
    assert "density" not in bare
    for name in ("accepted", "sign", "ratio", "log_weight"):
        assert bare[name] == pytest.approx(full[name], abs=1e-10)


@pytest.mark.parametrize("subset", ["none", "full"])
def test_the_canonical_columns_add_up_to_the_sign_and_the_density(subset):
    history = sample(new_chain("2x2", mu=0.3, mass=0.1, subset=subset, canonical=True), 10)
    shares = {q: history[name] for q in range(-6, 7) if (name := f"canonical_q{q}") in history}
    assert len(shares) == (13 if subset == "none" else 5)
    assert sum(shares.values()) == pytest.approx(history["sign"], abs=1e-9)
    quarks = sum(q * share for q, share in shares.items())
    assert quarks / 2 == pytest.approx(history["density"], abs=1e-9)


def test_the_mass_curvature_is_the_second_derivative_of_the_weight():
    chain = new_chain("2x2", mu=0.3, mass=0.1, susceptibility=True)
    curvature = sample(chain, 3)["mass_curvature"][-1]
    below, at, above = (
        brute_force.means(model_of("2x2", mu=0.3, mass=mass), chain.links)["sigma"].real
        for mass in (0.0999, 0.1, 0.1001)
    )
    assert curvature == pytest.approx((below - 2 * at + above) / 1e-8 / at / 4, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_only_the_warm_up_tunes_the_proposal(method):
    chain = new_chain("2x2", mu=0.3, beta=8, warmup=30, **method)
    untuned = chain.state()["tuning"]
    for left in range(30, 0, -1):
        assert chain.warmup_left == left
        assert chain.step() is None
    tuned = chain.state()["tuning"]
    assert chain.step() is not None
    sample(chain, 50)
    assert not np.array_equal(tuned, untuned)
    assert np.array_equal(tuned, chain.state()["tuning"])


@pytest.mark.parametrize(("warmup", "least"), [(0, 0.1), (100, 0.2)])
@pytest.mark.parametrize("beta", [10, 1000])
def test_the_links_move_at_weak_coupling_even_without_a_warm_up(beta, warmup, least):
    chain = new_chain("2x2", beta=beta, ensemble="phase-quenched", start="cold", warmup=warmup)
    history = sample(chain, 300)
    assert history["accepted"].mean() > least
    plaquettes = history["plaquette"] / history["sign"]
    assert np.corrcoef(plaquettes[1:], plaquettes[:-1])[0, 1] < 0.6  # the moves are not tiny


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("warmup", [0, 4])
@pytest.mark.parametrize("engine", ["lu", "rank6", "tree"])
def test_no_step_is_measured_until_a_start_with_zero_weight_is_left(engine, warmup, method):
    """With periodic time and mu = 0, the cold Dirac matrix on 2x2 is 0."""
    point = {"boundary": "periodic", "subset": "tslice" if engine == "tree" else "none"}
    chain = new_chain("2x2", engine, start="cold", warmup=warmup, updates=1, **point, **method)
    history = sample(chain, 20)
    assert all(np.isfinite(column).all() for column in history.values())
    assert history["rounding"].max() < 1e-6


def test_a_point_whose_weights_are_all_rounding_noise_is_refused():
    def noisy(engine, links, subset, observables):
        sums = sum_alone(engine, links, subset, observables)
        return sums._replace(rounding=2 * sums.abs_mean)

    with pytest.raises(FloatingPointError, match="rounding"):
        sample(new_chain("2", summation=noisy), 1)


def test_a_weight_that_is_not_a_number_ends_the_chain():
    def broken(engine, links, subset, observables):
        return sum_alone(engine, links, subset, observables)._replace(sigma=complex("nan"))

    with pytest.raises(FloatingPointError, match="nan"):
        sample(new_chain("2", summation=broken), 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_chain_restored_after_any_step_goes_on_bit_for_bit(method):
    settings = {"mu": 0.3, "mass": 0.1, "beta": 4, "subset": "tslice", "warmup": 30, **method}
    unbroken, broken = new_chain("4x2", **settings), new_chain("4x2", **settings)
    shapes = {name: (array.shape, array.dtype) for name, array in unbroken.state().items()}
    for _ in range(60):
        state, broken = broken.state(), new_chain("4x2", seed=2, start="cold", **settings)
        assert {name: (array.shape, array.dtype) for name, array in state.items()} == shapes
        broken.restore(state)
        assert broken.step() == unbroken.step()
        assert broken.links.tobytes() == unbroken.links.tobytes()
    assert broken.steps_done == 30


def test_a_saved_state_does_not_change_with_the_chain():
    chain = new_chain("2x2", mu=0.3, beta=3, warmup=6)
    state = chain.state()
    first = [chain.step() for _ in range(12)]
    for _ in range(2):
        chain.restore(state)
        assert [chain.step() for _ in range(12)] == first


def test_a_start_in_single_precision_is_reunitarised_and_left_as_it_was():
    start = su3.hot_links(Lattice((2, 2)), np.random.default_rng(1)).astype(np.complex64)
    given = start.copy()
    chain = new_chain("2x2", start=start)
    assert np.abs(chain.links - given).max() < 1e-6
    assert np.abs(np.linalg.det(chain.links) - 1).max() < 1e-14
    sample(chain, 1)
    assert np.array_equal(start, given)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"mu": 0.1 + 0.25j}, "real or imaginary"),
        ({"start": "warm"}, "unknown start"),
        ({"start": su3.cold_links(Lattice((4, 2)))}, "4x2"),
        ({"proposal": "hmc"}, "unknown proposal"),
        ({"ensemble": "quenched"}, "unknown ensemble"),
        ({"warmup": -1}, "warmup"),
        ({"updates": -1}, "updates"),
        ({"proposal": "sweep"}, "strip engine"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        new_chain("2x2", **settings)
