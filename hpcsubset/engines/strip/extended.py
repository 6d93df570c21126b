"""The canonical weights in long double, to confirm a sign. Slow, and without gauge fixing."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from hpcsubset.engines.strip import tables
from hpcsubset.engines.strip.bundle import Bundle
from hpcsubset.engines.strip.engine import StripEngine
from hpcsubset.engines.strip.tables import Numbers
from hpcsubset.engines.strip.traces import EPSILON, traces, with_conjugates
from hpcsubset.engines.sums import Canonical
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links


def extended_canonical(model: Model, links: Links) -> Canonical:
    """The weights of `StripEngine.canonical` on the same scales, rounded to doubles at the end.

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
