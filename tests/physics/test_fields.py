"""The Dirac operator, the gauge observables and SU(3) fields."""

from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.errors import InputError
from hpcsubset.physics import gauge, su3
from hpcsubset.physics.dirac import dirac_matrix

from support.fields import field, gauge_transformed


@pytest.mark.parametrize("lattice", ["4", "6x4", "4x2x4", "4x2x2x4"])
@pytest.mark.parametrize("boundary", ["antiperiodic", "periodic"])
def test_free_quarks_have_their_closed_form(lattice, boundary):
    model, links = field(lattice, "cold", mu=0.3, mass=0.2, boundary=boundary)
    momenta = 2 * np.pi * model.lattice.coordinates / model.lattice.extents + 0j
    momenta[:, 0] += (0 if model.periodic else np.pi / model.lattice.nt) - 1j * model.mu
    squares = 4 * (model.mass**2 + np.sum(np.sin(momenta) ** 2, axis=1))
    det = np.linalg.det(dirac_matrix(model, links))
    assert det**2 == pytest.approx(np.prod(squares) ** 3, rel=1e-10)


def test_the_massless_operator_at_minus_mu_is_minus_its_adjoint():
    model, links = field("4x2x2", mu=0.4)
    reversed_mu = dirac_matrix(replace(model, mu=-0.4), links)
    assert reversed_mu == pytest.approx(-dirac_matrix(model, links).conj().T)


@pytest.mark.parametrize("lattice", ["4x2", "2x4x2x2"])
def test_loops_are_gauge_invariant_and_one_on_a_cold_field(lattice):
    _, links = field(lattice)
    moved = gauge_transformed(links, np.random.default_rng(2))
    assert gauge.plaquette_traces(moved) == pytest.approx(gauge.plaquette_traces(links))
    assert gauge.polyakov_loops(moved) == pytest.approx(gauge.polyakov_loops(links))
    _, cold = field(lattice, "cold")
    assert gauge.mean_plaquette(cold) == 1
    assert gauge.wilson_action(cold, 3.0) == 0


def test_hot_links_have_the_moments_of_the_haar_measure():
    links = su3.checked_links(field("128x128")[1])
    traces = np.trace(links, axis1=-2, axis2=-1).ravel()
    for values, moment in [(traces, 0), (abs(traces) ** 2, 1), (traces**2, 0), (traces**3, 1)]:
        assert abs(values.mean() - moment) < 4 * values.std() / np.sqrt(values.size)


@pytest.mark.parametrize(
    ("factor", "cause"), [(np.nan, "NaN"), (1 + 2e-5, "from SU"), (1j, "from SU"), (1e200, "SU")]
)
def test_a_link_outside_su3_is_refused(factor, cause):
    _, links = field("4x2")
    links[3, 1, 0] *= factor
    with pytest.raises(InputError, match=cause):
        su3.checked_links(links)


def test_single_precision_is_accepted_and_can_be_reunitarised():
    _, links = field("4x2")
    repaired = su3.reunitarise(su3.checked_links(links.astype(np.complex64)))
    assert repaired == pytest.approx(links, abs=1e-6)
    assert abs(repaired @ su3.dagger(repaired) - np.eye(3)).max() < 1e-14


@pytest.mark.parametrize(
    "bad", [{"mu": np.nan}, {"mass": 1j}, {"beta": np.inf}, {"flavours": 0}, {"boundary": "open"}]
)
def test_a_bad_parameter_is_refused_by_name(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        field("4x2", **bad)
