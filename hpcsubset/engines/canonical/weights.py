"""The canonical weights of a subset, each with a bound on its rounding error."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hpcsubset.engines.base import Engine, Summation
from hpcsubset.engines.canonical import fourier, spectrum
from hpcsubset.engines.sums import Canonical, Extras
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset


def canonical_bytes(model: Model) -> int:
    """What `canonical_weights` holds beside the engine. Refuses a model that is out of reach."""
    return spectrum.bytes_needed(model) if model.subset.is_rigid else 0


def sums_per_circle(model: Model) -> int:
    """Those that `canonical_weights` takes of an engine that visits the members."""
    return 0 if model.subset.is_rigid else 2 * _top_term(model) + 1


def canonical_weights(
    engine: Engine, links: Links, subset: Subset, summation: Summation, thorough: bool = True
) -> Canonical:
    """The weights at each quark number. One that rounding hides is 0, with a bound that covers it.

    Unless `thorough`, only the weights that matter near the model's mu are resolved. That takes
    one circle, and leaves `engine` loaded with another field.
    """
    weights = engine.canonical(links) or _from_circles(engine, links, subset, summation, thorough)
    sizes = np.abs(weights.values)
    hidden = sizes <= weights.bounds
    return weights._replace(
        values=np.where(hidden, 0, weights.values), bounds=weights.bounds + hidden * sizes
    )


def _top_term(model: Model) -> int:
    return 3 * model.flavours * model.lattice.spatial_volume // model.subset.quarks_per_term


def _from_circles(
    engine: Engine, links: Links, subset: Subset, summation: Summation, thorough: bool
) -> Canonical:
    model = engine.model
    quarks = 3 * model.flavours * model.lattice.spatial_volume
    if model.subset.is_rigid:
        circle_at, quarks_per_term = spectrum.Spectrum(model, links).circle, 1
    else:
        circle_at = partial(_summed_circle, engine, links, subset, summation)
        quarks_per_term = subset.quarks_per_term
    x_per_mu = quarks_per_term * model.lattice.nt
    if thorough:
        # Beyond this mu, every eigenvalue of the transfer matrix is small beside the fugacity.
        saturation = (
            math.log(spectrum.slice_growth(model)) + math.log(8 * quarks) / model.lattice.nt
        )
        found = fourier.from_many(circle_at, x_per_mu * saturation)
    else:
        found = fourier.transform(circle_at(x_per_mu * model.mu.real))
    quark_numbers = np.arange(-quarks, quarks + 1, subset.quarks_per_term)
    terms = np.abs(quark_numbers) // quarks_per_term
    values = found.values[terms]
    values.imag *= np.sign(quark_numbers)  # sigma(-mu) = conj sigma(mu)
    return Canonical(quark_numbers, found.log_scales[terms], values, found.bounds[terms])


def _summed_circle(
    engine: Engine, links: Links, subset: Subset, summation: Summation, x: float
) -> fourier.Circle:
    """sigma around a circle in exp(q mu Nt), with q the quarks per term.

    An imaginary mu is a phase on the temporal links of one slice, so one engine serves a circle.
    """
    model, x_per_mu = engine.model, subset.quarks_per_term * engine.model.lattice.nt
    if x != x_per_mu * model.mu:
        engine = type(engine)(replace(model, mu=x / x_per_mu), engine.isa)
    points = []
    for angle in fourier.angles(_top_term(model)):
        turned = links.copy()
        turned[-1, ..., 0, :, :] *= np.exp(1j * angle / subset.quarks_per_term)
        points.append(summation(engine, turned, subset, Extras.NONE))
    log_scales = np.array([point.log_scale for point in points])
    units = np.exp(log_scales - log_scales.max())
    rounding = np.mean(units * [point.rounding for point in points])
    return fourier.Circle(x, log_scales.max(), units * [point.sigma for point in points], rounding)
