"""Lattices and parameter points, from values as people type them or files store them."""

import re
from collections.abc import Mapping
from typing import Any

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import BOUNDARIES, MAX_FLAVOURS, Model

PHYSICS = ("lattice", "mu", "mass", "beta", "flavours", "boundary", "subset")

_BRACKETED = r"[\[(][^][()]*[])]"


def read_model(
    lattice: object,
    *,
    mu: object = 0.0,
    mass: object = 0.0,
    beta: object = 0.0,
    flavours: object = 1,
    boundary: object = "antiperiodic",
    subset: object = "full",
) -> Model:
    """One parameter point. Only `mu` may be complex."""
    return Model(
        read_lattice(lattice),
        mu=values.number("mu", mu),
        mass=values.real("mass", mass),
        beta=values.real("beta", beta),
        flavours=values.whole("flavours", flavours, 1, MAX_FLAVOURS),
        boundary=values.word("boundary", boundary, BOUNDARIES),
        subset=values.text(subset),
    )


def model_of(parameters: Mapping[str, Any]) -> Model:
    """The model among `parameters`, which are given options or a stored `Model.parameters()`."""
    physics = {name: parameters[name] for name in PHYSICS if parameters.get(name) is not None}
    if "lattice" not in physics:
        raise InputError("no lattice was given: add one, such as --lattice 4x4")
    if isinstance(mu := physics.get("mu"), list) and len(mu) == 2:
        physics["mu"] = complex(*(values.real("mu", part) for part in mu))
    return read_model(**physics)


def identity(model: Model) -> tuple[object, ...]:
    """The same for models that differ only by rounding."""
    numbers = map(values.rounded, (model.mu.real, model.mu.imag, model.mass, model.beta))
    return model.lattice, *numbers, model.flavours, model.boundary, model.subset.name


def read_lattice(value: object) -> Lattice:
    if values.is_list(value):
        value = "x".join(map(values.text, value))
    return Lattice.parse(values.text(value))


def read_lattices(name: str, value: object) -> tuple[Lattice, ...]:
    """One lattice (`4x4`, `[4, 4]`) or a scan (`4x4,6x4`, `[[4, 4], [6, 4]]`)."""
    items = list(value) if values.is_list(value) else _split(values.text(value))
    if items and all(not isinstance(n, Lattice) and values.text(n).isdigit() for n in items):
        items = [items]
    values.check_scan_size(name, len(items))
    return values.distinct(name, map(read_lattice, items))


def _split(typed: str) -> list[object]:
    """The entries of a list written as text."""
    if re.fullmatch(r"\d+(\s*,\s*\d+)+", typed):
        extents = re.findall(r"\d+", typed)
        if len(set(extents)) == len(extents):  # a scan never repeats a lattice
            raise InputError(
                f"lattice {typed} could be one lattice or a scan: write {'x'.join(extents)}, "
                f"or {','.join(f'[{n}]' for n in extents)} for a scan in one dimension"
            )
    if outer := re.fullmatch(rf"[\[(]((?:{_BRACKETED}|[^][()])*)[])]", typed):
        typed = outer[1]
    return [entry.strip() for entry in re.findall(rf"(?:{_BRACKETED}|[^,])+", typed)]
