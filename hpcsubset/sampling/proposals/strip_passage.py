"""A move between the empty and the saturated strip. docs/internals/strip.md shows why it is exact.

The saturated term of the weight does not depend on the spatial hops, and neither does the empty
one once each hop is replaced by its Haar mean. So the move fades the true hops in or out, slice by
slice, and accepts on the work that this took.
"""

import math

import numpy as np

from hpcsubset.engines.strip import StripEngine, sectors, tables
from hpcsubset.engines.strip.forms import QuadraticForms
from hpcsubset.engines.strip.tables import Field
from hpcsubset.engines.strip.traces import fugacities, traces, with_conjugates
from hpcsubset.physics.su3 import Links, dagger
from hpcsubset.sampling.proposals.base import Poll
from hpcsubset.sampling.proposals.strip_updates import SliceUpdates

_FADING_IN = np.linspace(0, 1, 66)  # 64 updates per slice, which cost less than its form
_FADING_OUT = _FADING_IN[::-1].copy()


class Passage:
    """Leaves |Re sigma| unchanged."""

    def __init__(self, engine: StripEngine, poll: Poll) -> None:
        self._engine, self._poll = engine, poll
        kind = bool(engine.model.mass), bool(engine.model.beta)
        self._true, self._mean = sectors.weight_bundle(*kind, (0,)), sectors.mean_bundle(*kind)
        self._forms = QuadraticForms(engine.isa, self._true, np.zeros(1), np.ones(1))

    def attempt(self, links: Links, step: float, rng: np.random.Generator) -> float:
        """Change `links`, which are in the temporal gauge, in place if the move is accepted.

        Returns ln of the Metropolis ratio, or NaN where a weight on the way was zero.
        """
        old = self._field(links)
        log_whole, log_empty, log_saturated = self._log_terms(old)
        log_both = _log_sum(log_empty, log_saturated)
        if rng.random() < math.exp(log_saturated - log_both):
            new, log_ratio = self._fade(links, step, rng, fade_in=True)
            log_ratio += self._log_mean(old) - log_saturated
            new_whole, new_empty, new_saturated = self._log_terms(new)
        else:
            # The reverse of fading in runs from the last slice to the first.
            mirrored, log_ratio = self._fade(_mirrored(links), step, rng, fade_in=False)
            new = self._field(_mirrored(mirrored.links))
            new_whole, new_empty, new_saturated = self._log_terms(new)
            log_ratio += new_saturated - self._log_mean(new)
        log_ratio += (new_whole - _log_sum(new_empty, new_saturated)) - (log_whole - log_both)
        if -rng.standard_exponential() < log_ratio:
            links[...] = new.links
        return log_ratio

    def _fade(
        self, links: Links, step: float, rng: np.random.Generator, fade_in: bool
    ) -> tuple[Field, float]:
        """The new field, and ln of the factor by which the fading has raised the weight."""
        field = self._field(links)
        updates = SliceUpdates(field, self._engine.model.beta, step, rng)
        sides = (self._true, self._mean) if fade_in else (self._mean, self._true)
        log_work = 0.0
        for t, form in zip(range(len(links)), self._forms.walk(field, *sides), strict=False):
            log_work += updates.spatial(t, form, _FADING_IN if fade_in else _FADING_OUT).log_work
            self._poll()
        return self._field(field.links), log_work

    def _field(self, links: Links) -> Field:
        return tables.in_temporal_gauge(self._engine.model, links.copy())

    def _log_terms(self, field: Field) -> tuple[float, float, float]:
        """ln of the moduli of Re sigma, of its empty term, and of its two saturated ones."""
        model = self._engine.model
        weights = with_conjugates(traces(model, self._engine.isa, self._engine.bundle, field))
        log_scale, factors = fugacities(model, weights)
        log_fugacity = 6 * model.mu.real * model.lattice.nt
        return (
            log_scale + _log(complex(weights.values @ factors).real),
            weights.log_scales.item(2) + _log(weights.values.item(2).real),
            weights.log_scales.item(4)
            + _log(weights.values.item(4).real)
            + _log_sum(log_fugacity, -log_fugacity),
        )

    def _log_mean(self, field: Field) -> float:
        mean = traces(self._engine.model, self._engine.isa, self._mean, field)
        return mean.log_scales.item() + _log(mean.values.item().real)


def _mirrored(links: Links) -> Links:
    """A field in the temporal gauge with time reversed, which keeps its empty term."""
    mirrored = links.copy()
    mirrored[:, :, 1] = links[::-1, :, 1]
    mirrored[-1, :, 0] = dagger(links[-1, :, 0])
    return mirrored


def _log(value: float) -> float:
    return math.log(abs(value)) if value else -math.inf


def _log_sum(first: float, second: float) -> float:
    return float(np.logaddexp(first, second))
