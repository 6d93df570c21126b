"""A choice among parameter points, such as mu=0.2,0.3,lattice=4x4."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.model_input import PHYSICS, comparable, read_lattice
from hpcsubset.inputs.options import keys_of
from hpcsubset.physics.subset_names import parse_subset

_NAMES = (*PHYSICS, "ensemble")
_BEFORE_NAME = re.compile(r"[,\s]\s*(?=[a-z]+\s*=)")
_VALUES_SHOWN = 12

Parameters = Mapping[str, object]


class PointFilter(NamedTuple):
    allowed: dict[str, list[object]]  # a point must have one of these values for each name

    def matches(self, point: Parameters) -> bool:
        return all(
            any(_is_equal(point, name, value) for value in allowed)
            for name, allowed in self.allowed.items()
        )

    def check(self, points: Sequence[Parameters]) -> None:
        """Refuse a selection that leaves none of these points."""
        if not any(map(self.matches, points)):
            present = (f"{name} {_listed(points, name)}" for name in self.allowed)
            raise InputError(f"no point is selected: the points have {'; '.join(present)}")


def read_selection(name: str, typed: object) -> PointFilter:
    """From text or a dictionary, with the values written as for `run`. None selects all."""
    if typed is None or isinstance(typed, Mapping):
        entries = list((typed or {}).items())
    else:
        parts = [part.split("=") for part in _BEFORE_NAME.split(values.text(typed))]
        if any(len(part) != 2 for part in parts):
            raise InputError(f"cannot read {name} {str(typed)!r}: write it like mu=0.3,lattice=4x4")
        entries = [(key, value.rstrip(", ")) for key, value in parts]
    allowed: dict[str, list[object]] = {}
    for spelled, value in (entry for entry in entries if entry[1] is not None):
        key = values.word(f"parameter in {name}", values.spelling(str(spelled)), _NAMES)
        if key == "mu" and not isinstance(value, str):
            values.warn_if_like_json(key, value)
        for item in value if values.is_list(value) and key != "lattice" else [value]:
            clean = keys_of("run")[key].read(key, item)
            allowed.setdefault(key, []).extend(clean if isinstance(clean, tuple) else [clean])
    return PointFilter(allowed)


def _is_equal(point: Parameters, name: str, value: object) -> bool:
    if name == "subset":
        with suppress(InputError):  # such as slices that this lattice does not have
            value = parse_subset(read_lattice(point["lattice"]), str(value))
    return str(values.rounded(value)) == str(comparable(point)[name])


def _listed(points: Sequence[Parameters], name: str) -> str:
    distinct = list(dict.fromkeys(str(comparable(point)[name]) for point in points))
    if len(distinct) > _VALUES_SHOWN:
        distinct[_VALUES_SHOWN - 1 : -1] = ["..."]
    return ", ".join(distinct)
