"""The sums of a full subset on Nt x 2, from traces of the transfer matrix."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from hpcsubset.engines.base import Engine
from hpcsubset.engines.strip import sectors, tables
from hpcsubset.engines.strip.bundle import Bundle
from hpcsubset.engines.strip.tables import Numbers
from hpcsubset.engines.strip.traces import EPSILON, fugacities, prepare, traces, with_conjugates
from hpcsubset.engines.sums import (
    Canonical,
    Extras,
    Rows,
    Sums,
    accumulate,
    empty_total,
)
from hpcsubset.physics.gauge import polyakov_loops
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.physics.subsets import Subset

MAX_NT = 4096
_WORKING_BYTES = 50 * 10**6  # with a mass, a gauge action and observables, by measurement

_ITEMS = (Extras.BY_MASS, Extras.PLAQUETTE, Extras.POLYAKOV, Extras.POLYAKOV)  # after the weight
_NOTHING = Sums(-math.inf, 0, 0.0, math.nan, 0.0, 0j, 0j, 0j, 0j, 0j, 0j, complex(math.nan))


class StripEngine(Engine):
    """Its work items are the weight, its mass derivative, the plaquette and each Polyakov loop."""

    name = "strip"
    has_abs_mean = False
    has_canonical = True
    proposal = "sweep"

    def __init__(self, model: Model, isa: str | None = None) -> None:
        super().__init__(model, isa)
        self._massive, self._coupled = bool(model.mass), bool(model.beta)
        self.bundle = sectors.weight_bundle(self._massive, self._coupled)
        prepare(self.bundle)
        self._field: tables.Field
        self._extras = Extras.NONE

    @classmethod
    def objection(cls, model: Model) -> str | None:
        lattice = model.lattice
        if not lattice.is_strip:
            return f"needs a lattice Nt x 2, not {lattice}: take another engine"
        if model.flavours != 1:
            return f"needs one flavour, not {model.flavours}: take another engine"
        if reason := model.unsupported("mu", "mass", "beta", "boundary", "subset"):
            return f"{reason}: take another engine"
        if not model.subset.is_temporal or len(model.subset.groups) != lattice.nt + 1:
            return f"sums only the full subset, not {model.subset}: take another engine"
        if lattice.nt > MAX_NT:
            return f"reaches Nt = {MAX_NT}, not {lattice.nt}: take a shorter lattice"
        return None

    @classmethod
    def bytes_needed(cls, model: Model, extras: Extras) -> int:
        return _WORKING_BYTES

    @classmethod
    def seconds(cls, model: Model, extras: Extras) -> tuple[float, float]:
        share = (1 + sum(bool(extras & each) for each in _ITEMS)) / (1 + len(_ITEMS))
        whole = 3e-4 * model.lattice.nt * (3 if model.mass else 1) * (5 if model.beta else 1)
        return share * whole, 0.0

    def items(self, subset: Subset) -> int:
        return 1 + len(_ITEMS)

    def load(self, links: Links, subset: Subset, extras: Extras) -> None:
        self._field = tables.gauge_fixed(self.model, links)
        self._extras = extras

    def sum_items(self, first: int, stop: int) -> Rows:
        return np.array([self._item(item) for item in range(first, stop)])

    def canonical(self, links: Links) -> Canonical:
        return self._weights(tables.gauge_fixed(self.model, links))

    def _item(self, item: int) -> Rows:
        if item == 0:
            parts = [sums_of(self.model, self._weights(self._field))]
        elif not self._extras & _ITEMS[item - 1]:
            parts = []
        elif item == 1:
            parts = self._mass_derivative()
        elif item == 2:
            parts = self._plaquette()
        else:
            parts = self._polyakov(site=item - 3)
        total = empty_total()
        accumulate(total, np.array([part.to_row() for part in (_NOTHING, *parts)]))
        return total

    def _weights(self, field: tables.Field) -> Canonical:
        return with_conjugates(traces(self.model, self.isa, self.bundle, field, bounded=True))

    def _mass_derivative(self) -> list[Sums]:
        if not self._massive:  # the weight is even in m
            return []
        slope = self._traced(sectors.mass_bundle(self._coupled), self._field)
        return [_NOTHING._replace(log_scale=slope.log_scale, dsigma_dm=slope.sigma)]

    def _plaquette(self) -> list[Sums]:
        bundle, field = sectors.plaquette_bundle(self._massive, self._coupled), self._field
        parts = [self._traced(bundle, field)]
        if not self._coupled:  # the last slice is missing: move it to the front, and take it alone
            moved = tables.gauge_fixed(self.model, np.roll(field.links, 1, axis=0))
            moved.tables.reshape(-1, 2, tables.WIDTH)[1:, :, tables.PLAQUETTE : tables.MASS] = 0
            parts.append(self._traced(bundle, moved))
        count = self.model.lattice.plaquette_count
        return [_NOTHING._replace(log_scale=p.log_scale, plaquette=p.sigma / count) for p in parts]

    def _polyakov(self, site: int) -> list[Sums]:
        """A member's loop is that of the stored links times its centre elements along the loop."""
        bundle = sectors.polyakov_bundle(self._massive, self._coupled, site)
        weights = traces(self.model, self.isa, bundle, self._field)
        values = weights.values * polyakov_loops(self._field.links)[site] / 2
        loop = sums_of(self.model, weights._replace(values=values))
        anti = sums_of(
            self.model, weights._replace(quark_numbers=-weights.quark_numbers, values=values.conj())
        )
        return [
            _NOTHING._replace(log_scale=loop.log_scale, polyakov=loop.sigma),
            _NOTHING._replace(log_scale=anti.log_scale, anti_polyakov=anti.sigma),
        ]

    def _traced(self, bundle: Bundle, field: tables.Field) -> Sums:
        weights = traces(self.model, self.isa, bundle, field)
        return sums_of(self.model, with_conjugates(weights))


def sums_of(model: Model, weights: Canonical) -> Sums:
    """sigma, its rounding and its derivative by mu, from the canonical weights."""
    log_scale, factors = fugacities(model, weights)
    terms, slopes = weights.values * factors, weights.quark_numbers * model.lattice.nt
    of_exponents = 2 * EPSILON * (1 + abs(weights.log_scales) + abs(slopes * model.mu))
    return _NOTHING._replace(
        log_scale=log_scale,
        rounding=float(weights.bounds @ abs(factors) + of_exponents @ abs(terms)),
        sigma=complex(terms.sum()),
        dsigma_dmu=complex(slopes @ terms),
    )


def extended_canonical(model: Model, links: Links) -> Canonical:
    """`StripEngine.canonical` in long double, to confirm a sign. Slow, and without gauge fixing.

    The weights have the same scales, and are rounded to doubles at the end.
    Long double has 11 more bits on x86 and 60 more on ARM Linux. Where it is a plain double, as on
    Apple's ARM, the bounds say so by staying as they were.
    """
    engine = StripEngine(model)
    plain = traces(model, engine.isa, engine.bundle, tables.gauge_fixed(model, links), bounded=True)
    long_links: NDArray[Any] = links.astype(np.clongdouble)
    field = tables.as_stored(model, long_links)
    values = np.zeros(3, np.clongdouble)
    for number, sector in enumerate(engine.bundle.sectors):
        trace, exponent = _trace(engine.bundle, number, field.tables)
        baryons = sector.quarks // 3
        log_unit = exponent * np.log(np.longdouble(2)) + field.log_scale - plain.log_scales[baryons]
        if trace:
            values[baryons] += trace * np.exp(log_unit) * (-1 if model.periodic else 1) ** baryons
    values[0] = values[0].real
    rounded = values.astype(np.complex128)
    last_digits = EPSILON * (1 + abs(field.log_scale)) * abs(rounded)
    bounds = plain.bounds * field.precision / EPSILON + last_digits
    return with_conjugates(plain._replace(values=rounded, bounds=bounds))


def _trace(bundle: Bundle, number: int, rows: Numbers) -> tuple[np.clongdouble, int]:
    """The trace of one sector, as a number and a power of two."""
    sector = bundle.sectors[number]
    slices = [
        [block for stage in bundle.stages for block in bundle.blocks(stage, t)[number]]
        for t in range(2)
    ]
    starts = sector.spaces[0].cumsum()[sector.starts] - 1
    product: Any = np.eye(sector.spaces[0].sum(), dtype=np.clongdouble)[:, starts]
    exponent = 0
    for t, row in enumerate(rows):
        for (target, source, entry, sign), shape in slices[t % 2]:
            product = csr_array((sign * row[entry], (target, source)), shape) @ product
        power = math.frexp(abs(product).max())[1]
        product *= np.ldexp(np.longdouble(1), -power)
        exponent += power
    return product[starts, np.arange(len(starts))] @ sector.counts, exponent
