"""The optional columns, against routes that share nothing with the chain."""

import math
from dataclasses import replace

import numpy as np
import pytest

import hpcsubset
from hpcsubset.analysis import observables
from hpcsubset.analysis.estimates import estimate
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.engines.sums import Extras
from hpcsubset.errors import InputError
from hpcsubset.physics import su3
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.gauge import plaquette_traces, wilson_action
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import hot_links
from hpcsubset.sampling import measurement
from hpcsubset.sampling.chain import Chain, sample
from hpcsubset.sampling.options import ChainOptions

from support import brute_force
from support.agreement import assert_covers
from support.chains import model_of, new_chain
from support.released import copy_files, stored_steps

QUENCHED = {"ensemble": "phase-quenched"}


def test_a_chain_with_stored_columns_makes_those_and_keeps_their_state():
    engine = make_engine(model_of("4x2", mu=0.3, mass=0.1, subset="drawn:9"))
    options = ChainOptions(proposal="plain", warmup=5, susceptibility=True, **QUENCHED)
    whole = Chain(engine, options, (1,))
    names = [*measurement.STEP_COLUMNS, "sign", "mass_curvature", "condensate"]
    first, second = (Chain(engine, options, (seed,), columns=names) for seed in (1, 2))
    sample(first, 3)
    second.restore(first.state())
    found, expected = sample(second, 10), sample(whole, 13)
    assert list(found) == names
    for name, column in found.items():
        assert np.array_equal(column, expected[name][3:])


def test_a_column_of_another_release_is_refused():
    engine, options = make_engine(model_of("2x2")), ChainOptions()
    with pytest.raises(InputError, match="column topology"):
        Chain(engine, options, (1,), columns=[*measurement.STEP_COLUMNS, "sign", "topology"])


def test_a_new_observable_is_two_rows_and_released_files_still_resume(tmp_path, monkeypatch):
    def trace(sample):
        return [sample.sums.plaquette.real / sample.norm * 3]

    row = measurement.Measurement(["plaquette"], lambda model: ["trace"], trace, Extras.PLAQUETTE)
    monkeypatch.setattr(measurement, "MEASUREMENTS", [*measurement.MEASUREMENTS, row])
    squared = observables.Observable("square", ("trace",), lambda model, mean: mean**2)
    monkeypatch.setitem(observables.OBSERVABLES, "square", squared)
    copy_files(tmp_path)
    monkeypatch.chdir(tmp_path)

    before = stored_steps("drawn.h5")
    hpcsubset.run(output="drawn.h5", resume=True, steps=12)
    after = stored_steps("drawn.h5")
    assert len(after) > len(before)
    assert {tuple(row) for row in after.values()} == {tuple(row) for row in before.values()}

    hpcsubset.run(lattice="2x2", beta=3, steps=200, seed=1, output="new.h5")
    found = hpcsubset.analyze("new.h5")[0].observables
    plaquette, square = found["plaquette"], found["square"]
    assert square.value == pytest.approx(9 * plaquette.value**2)
    assert square.error == pytest.approx(18 * plaquette.value * plaquette.error)


def quenched_density(history):
    return estimate([history["phase_quenched_density"]])


def quenched_density_in_one_dimension(model):
    """By Weyl's formula: det D is the product of A + z p + 1 / (z p) over the eigenvalues of P."""
    angles = (np.arange(300) + 0.3) * 2 * np.pi / 300
    x, y = np.exp(1j * np.array(np.meshgrid(angles, angles)))
    p, nt = np.array([x, y, 1 / (x * y)]), model.lattice.nt
    zp = math.exp(model.mu * nt) * p
    factors = 2 * math.cosh(nt * math.asinh(model.mass)) + zp + 1 / zp
    weight = abs(np.prod(p - np.roll(p, 1, 0), 0)) ** 2 * abs(factors.prod(0)) ** model.flavours
    slopes = model.flavours * ((zp - 1 / zp) / factors).real.sum(0)
    return np.sum(weight * slopes) / weight.sum()


@pytest.mark.parametrize(
    ("physics", "options"),
    [
        ({"mu": 0.15}, {}),
        ({"mu": -0.2, "mass": 0.3, "flavours": 2}, {"updates": 1}),
        ({"mu": 0.2, "mass": 0.1, "subset": "none"}, {"updates": 7}),
        ({"mu": -0.2, "mass": 0.1, "flavours": 2}, {"proposal": "plain"}),
    ],
)
def test_the_phase_quenched_density_in_one_dimension(physics, options):
    found = quenched_density(sample(new_chain("4", **physics, **options, **QUENCHED), 4000))
    expected = quenched_density_in_one_dimension(model_of("4", **physics))
    assert abs(found.value - expected) < 4 * found.error < 0.04 * abs(expected)


@pytest.mark.parametrize(
    "physics",
    [
        {"mu": 0.4, "mass": 0.2, "beta": 1.5},
        pytest.param({"mu": 0.3, "flavours": 2, "boundary": "periodic"}, marks=pytest.mark.slow),
    ],
)
def test_the_phase_quenched_density_is_that_of_haar_integration(physics):
    model, rng, step = model_of("2x2", **physics), np.random.default_rng(1), 1e-6
    big = su3.hot_links(model_of("100x200").lattice, rng)
    fields = big.reshape(-1, *model.lattice.link_shape)
    gauge_factors = np.exp([-wilson_action(links, model.beta) for links in fields])
    below, above = (
        gauge_factors
        * abs(np.linalg.det(dirac_matrix(replace(model, mu=mu), fields))) ** model.flavours
        for mu in (model.mu - step, model.mu + step)
    )
    expected = estimate([(above - below) / (2 * step * 4)], [(above + below) / 2])
    for options in ({"subset": "tslice"}, {"subset": "drawn:9", "updates": 3}):
        found = quenched_density(sample(new_chain("2x2", **physics, **options, **QUENCHED), 2000))
        error = math.hypot(found.error, expected.error)
        assert abs(found.value - expected.value) < 4 * error < 0.12 * expected.value


def test_after_a_blind_move_the_phase_quenched_density_weights_the_members():
    physics = {"mu": -0.3, "mass": 0.1, "beta": 2, "flavours": 2, "subset": "tslice"}
    chain, model = (
        new_chain("2x2", proposal="plain", **physics, **QUENCHED),
        model_of("2x2", **physics),
    )
    found = sample(chain, 3)["phase_quenched_density"][-1]
    below, above = (
        math.log(brute_force.means(replace(model, mu=mu), chain.links)["abs_mean"])
        for mu in (-0.30001, -0.29999)
    )
    assert found == pytest.approx((above - below) / 2e-5 / 4, rel=1e-6)


def test_a_singular_start_leaves_no_trace_in_the_phase_quenched_density():
    """With periodic time, sinh(mu) = m makes the cold matrix singular."""
    point = {"boundary": "periodic", "mass": 0.3, "mu": math.asinh(0.3), "subset": "none"}
    assert (
        np.linalg.cond(dirac_matrix(model_of("4", **point), su3.cold_links(model_of("4").lattice)))
        > 1e14
    )
    chain = new_chain("4", start="cold", warmup=0, **point, **QUENCHED)
    assert np.abs(sample(chain, 5)["phase_quenched_density"]).max() < 100


def test_the_link_updates_give_the_phase_quenched_density_without_a_further_sum():
    calls = []

    def summation(*arguments):
        calls.append(arguments)
        return sum_alone(*arguments)

    sample(new_chain("4x2", mu=0.3, summation=summation, **QUENCHED), 20)
    assert len(calls) == 20


@pytest.mark.slow
def test_the_two_densities_differ_by_the_slope_of_the_sign():
    """ln Z = ln r + ln Z_pq. Simpson's rule integrates, and the exact solver gives ln Z."""
    mus, point = np.linspace(0, 0.4, 9), {"mass": 0.1, "subset": "tslice", **QUENCHED}
    histories = [sample(new_chain("4x4", mu=mu, seed=n, **point), 8000) for n, mu in enumerate(mus)]
    densities = [quenched_density(history) for history in histories]
    weights = 16 * 0.05 / 3 * np.array([1, 4, 2, 4, 2, 4, 2, 4, 1])
    sign = estimate([histories[-1]["sign"]])
    found = math.log(sign.value) + weights @ [each.value for each in densities]
    error = math.hypot(sign.error / sign.value, *(weights * [each.error for each in densities]))
    first, last = (hpcsubset.solve_exact("4x4", mu=mu, mass=0.1).log_z for mu in (0, 0.4))
    assert abs(found - (last - first)) < 4 * error < 0.1


def quenched_means_by_haar(model, fields=40_000):
    """With the weight |w|, from Haar fields of a 2x2 lattice, and the errors."""
    rng = np.random.default_rng(0)
    links = np.array([hot_links(Lattice((2000, 2)), rng) for _ in range(fields // 1000)])
    links = links.reshape(fields, *model.lattice.link_shape)
    matrices, plaquettes = dirac_matrix(model, links), plaquette_traces(links, model.lattice).real
    weights = np.abs(np.linalg.det(matrices)) * np.exp(model.beta * plaquettes.sum(axis=1))
    means = {
        "plaquette": plaquettes.mean(axis=1),
        "condensate": np.trace(np.linalg.inv(matrices), axis1=1, axis2=2).real / 2,
        "polyakov": np.einsum("nxab,nxba->n", links[:, 0, :, 0], links[:, 1, :, 0]).real / 6,
    }
    return {name: estimate([weights * each], [weights]) for name, each in means.items()}


HAAR_POINT = {"mu": 0.5, "mass": 0.25, "beta": 2}


@pytest.fixture(scope="module")
def by_haar():
    return quenched_means_by_haar(model_of("2x2", **HAAR_POINT))


@pytest.mark.parametrize("proposal", ["phase-quenched", "plain"])
@pytest.mark.parametrize("subset", ["tslice", "drawn:9"])
def test_the_phase_quenched_means_are_those_of_haar_integration(by_haar, proposal, subset):
    chain = new_chain("2x2", subset=subset, proposal=proposal, **HAAR_POINT, **QUENCHED)
    history = sample(chain, 8000 if proposal == "plain" else 1000)
    for name, expected in by_haar.items():
        gap = estimate([history[f"phase_quenched_{name}"]]) - expected
        assert (
            abs(gap.value) < 4 * gap.error < (1.0 if proposal == "plain" else 0.3) * expected.value
        )


@pytest.mark.slow
def test_the_errors_of_the_phase_quenched_means_cover_the_truth():
    truth = quenched_means_by_haar(model_of("2x2", **HAAR_POINT), 300_000)
    chains = (
        new_chain("2x2", seed=n, subset="tslice", **HAAR_POINT, **QUENCHED) for n in range(150)
    )
    histories = [sample(chain, 300) for chain in chains]
    for name, expected in truth.items():
        found = (estimate([each[f"phase_quenched_{name}"]]) for each in histories)
        assert_covers([each.against(expected.value).pull for each in found])
