"""Columns of text, for people to read."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any


def table(rows: Iterable[Sequence[object]]) -> str:
    """Left-aligned columns, two spaces apart."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def described(result: Any) -> str:
    """A dataclass, with one line for each field that is known. Arrays and tables are summarised."""

    def shown(value: Any) -> object:
        if isinstance(value, dict) and len(value) > 10:
            first, *_, last = value
            return f"{len(value)} entries, from {first} to {last}"
        if isinstance(value, dict):
            return ", ".join(f"{key} {each}" for key, each in value.items())
        if isinstance(value, float | complex):
            return f"{value:.12g}"
        return f"array of shape {value.shape}" if getattr(value, "ndim", 0) else value

    values = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    rows = [("", name, shown(value)) for name, value in values.items() if value is not None]
    return f"{type(result).__name__}\n{table(rows)}"
