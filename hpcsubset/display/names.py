"""The order in which results are shown, and the names of their files."""

import hashlib
import re
from collections.abc import Mapping

from hpcsubset.analysis.beta.line import mu_squared
from hpcsubset.analysis.beta.transition import Transition
from hpcsubset.analysis.observables import NAMES
from hpcsubset.analysis.point import MIXED, PointAnalysis
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model

Result = PointAnalysis | Transition

SAMPLING = ("subset", "ensemble")  # the parameters that change no observable but the sign
_THERMODYNAMICS = ("pressure", "density", "imaginary_density", "phase_quenched_density")
SHOWN = tuple(dict.fromkeys(("sign", *_THERMODYNAMICS, "number_susceptibility", *NAMES)))
"""All observables of a point, in the order for people to read."""

# In file names. A parameter that has no prefix here stands under its own name.
_PREFIXES = {"mass": "m", "flavours": "nf"} | dict.fromkeys(("lattice", "boundary", *SAMPLING), "")
_DEFAULTS = Model(Lattice((2,))).parameters() | {"lattice": None, "mu": None, "ensemble": "subset"}
_LONGEST_LABEL = 160  # a file name has at most 255 bytes


def rank(result: Result) -> tuple[object, ...]:
    """The key by which tables and legends are sorted. Imaginary mu comes before real mu."""
    model, place = result.model, result.place
    theory = model.lattice.volume, model.lattice.extents, model.flavours, model.boundary
    mu = mu_squared(model) < 0 and mu_squared(model), model.mu.real, model.mu.imag
    sampling = model.subset.most_members, model.subset.name, place["ensemble"]
    chain = place.get("file", ""), place.get("chain", 0)
    return *theory, model.mass, place.get("beta", 0), *mu, *sampling, *chain


def label(parameters: Mapping[str, object]) -> str:
    """A name for files, such as 4x4_mu0.3_m0.1_tslice. Different points never share one.

    Defaults are left out, and so is what `parameters` lacks.
    """
    texts = {k: f"{v[1]}j" if isinstance(v, list) else str(v) for k, v in parameters.items()}
    texts |= {name: MIXED for name, value in parameters.items() if value is None}
    parts = [
        _PREFIXES.get(name, name) + re.sub(r"\.0(?=j?$)|:", "", texts[name]).replace(",", "-")
        for name, default in _DEFAULTS.items()
        if parameters.get(name, default) != default
    ]
    whole = "_".join(parts)
    if len(whole) > _LONGEST_LABEL:
        return f"{whole[:_LONGEST_LABEL]}_{hashlib.sha256(whole.encode()).hexdigest()[:12]}"
    return whole
