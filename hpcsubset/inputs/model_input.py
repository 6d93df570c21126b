"""Lattices and parameter points, from values as people type them or files store them."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import BOUNDARIES, MAX_FLAVOURS, PARAMETERS, Model

PHYSICS = PARAMETERS

_EXTENTS = re.compile(r"\d{1,18}( ?, ?\d{1,18}){1,99}")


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
        subset=read_subset("subset", subset),
    )


def model_of(parameters: Mapping[str, Any]) -> Model:
    """The model among `parameters`, which are given options or a stored `Model.parameters()`."""
    named = {name: parameters[name] for name in PHYSICS if parameters.get(name) is not None}
    if "lattice" not in named:
        raise InputError("no lattice was given: add one, such as --lattice 4x4")
    return read_model(**{name: from_stored(name, value) for name, value in named.items()})


def from_stored(name: str, value: Any) -> Any:
    """One of `Model.parameters()` as a flag gives it: JSON has [re, im] for a complex mu."""
    if name == "mu" and isinstance(value, list) and len(value) == 2:
        return complex(*(values.real(name, part) for part in value))
    return value


def identity(model: Model) -> tuple[object, ...]:
    """The same for models that differ only by rounding."""
    return tuple(comparable(model.parameters()).values())


def physics(model: Model) -> tuple[object, ...]:
    """The same for models that have the same observables, whatever their subsets."""
    return identity(model.with_subset("none"))


def comparable(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Stored parameters, in a form that can be hashed and that rounding does not change."""
    return {name: values.rounded(from_stored(name, value)) for name, value in parameters.items()}


def read_subset(name: str, value: object) -> str:
    """The name, which the model checks against its lattice."""
    return values.without_powers(values.text(value))


def read_lattice(value: object) -> Lattice:
    """Where no scan is possible, `6,4` has only one reading."""
    if not values.is_list(value) and _EXTENTS.fullmatch(values.text(value)):
        return Lattice.parse(values.text(value))
    first, *others = read_lattices("lattice", value)
    if others:
        raise InputError(
            f"lattice {values.quoted(value)} is a scan, which only run takes: name one lattice"
        )
    return first


def read_lattices(name: str, value: object) -> tuple[Lattice, ...]:
    """One lattice (`4x4`, `[4, 4]`) or a scan (`4x4,6x4`, `[[4, 4], [6, 4]]`)."""
    if isinstance(value, Lattice):
        return (value,)
    entries = value if values.is_list(value) else _entries(values.text(value))
    items = list(islice(entries, values.MAX_POINTS + 1))
    values.check_scan_size(name, len(items))
    if items and all(not isinstance(n, Lattice) and values.text(n).isdigit() for n in items):
        items = [items]
    extents = (item if values.is_list(item) else [item] for item in items)
    return values.distinct(name, (Lattice.parse(list(map(values.text, each))) for each in extents))


def _entries(typed: str) -> Iterator[str]:
    """Of a list written as text."""
    if _EXTENTS.fullmatch(typed):
        extents = re.findall(r"\d+", typed)
        if len(set(extents)) == len(extents):  # a scan never repeats a lattice
            raise InputError(
                f"lattice {typed} could be one lattice or a scan: write {'x'.join(extents)}, "
                f"or {','.join(f'[{n}]' for n in extents)} for a scan in one dimension"
            )
    if re.fullmatch(r"[\[(].*[])]", typed) and not re.match(r"[^][()]*[])]", typed[1:-1]):
        typed = typed[1:-1]  # these brackets enclose the whole list
    return (entry[0].strip() for entry in re.finditer(r" ?[\[(][^][()]*[])]|[^,]+", typed))
