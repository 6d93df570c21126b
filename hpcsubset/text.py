"""Tables and times for people to read, and JSON for programs."""

import cmath
import dataclasses
import json
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

_UNITS = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
_YEAR = 365.25 * 86400


def table(rows: Iterable[Sequence[object]]) -> str:
    """Left-aligned columns, two spaces apart."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def heading(parameters: dict[str, object]) -> str:
    return ", ".join(f"{name} {value}" for name, value in parameters.items())


def span(seconds: float) -> str:
    """A length of time for people: `35 ms`, `4.2 s`, `3 h 20 min`."""
    if seconds >= 2 * _YEAR:
        return f"{seconds / _YEAR:.3g} years"
    for (large, size), (small, part) in pairwise(_UNITS):
        if (rounded := round(seconds / part) * part) >= size:
            return f"{rounded // size} {large} {rounded % size // part} {small}"
    rounded_seconds = float(f"{seconds:.2g}")
    for unit, scale in (("s", 1.0), ("ms", 1e-3)):
        if rounded_seconds >= scale:
            return f"{rounded_seconds / scale:g} {unit}"
    return f"{rounded_seconds * 1e6:g} us" if seconds else "0 s"


def field_table(result: Any) -> str:
    """A dataclass, with one line for each field that holds something."""
    cells = ((each.name, _shown(getattr(result, each.name))) for each in dataclasses.fields(result))
    rows = [("", name, text) for name, text in cells if text]
    return f"{type(result).__name__}\n{table(rows)}"


def _shown(value: Any) -> str:
    """Arrays and dictionaries are only summarised, since they may be long."""
    match value:
        case None:
            return ""
        case float() | complex():
            return f"{value:.12g}"
        case tuple():
            return "; ".join(map(str, value))
        case dict():
            return f"a dict with {len(value)} keys, from {min(value)} to {max(value)}"
    if hasattr(value, "parameters"):
        return heading(value.parameters())
    return f"an array of shape {value.shape}" if getattr(value, "ndim", 0) else str(value)


def print_json(data: object) -> None:
    """Strict JSON: a complex number is [re, im], and one that is not finite is null."""
    print(json.dumps(_plain(data), indent=2, allow_nan=False))


def _plain(data: object) -> object:
    if hasattr(data, "tolist"):  # numpy's arrays and scalars
        data = data.tolist()
    match data:
        case dict():
            return {str(key): _plain(value) for key, value in data.items()}
        case list() | tuple():
            return [_plain(value) for value in data]
        case complex():
            return [data.real, data.imag] if cmath.isfinite(data) else None
        case float():
            return data if cmath.isfinite(data) else None
    return data
