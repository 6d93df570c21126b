"""Numbers, scans, durations and words, read as people type them.

A reader takes the setting's name, for its message, and a value from a flag, an input file or
Python. It returns the one clean form or raises InputError. Where text has two readings, it refuses.
"""

import cmath
import datetime
import difflib
import operator
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import TypeGuard, TypeVar, cast

from hpcsubset.errors import InputError

T = TypeVar("T")

MAX_POINTS = 10_000
MAX_WHOLE = 2**63 - 1

_ROUNDED_ZERO = 1e-14  # what a range that passes through 0 may leave of it
_DASHES = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}", "-"))
_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    }.items()
    for spelling in spellings.split()
}
_AMOUNT = r"(\d+\.?\d*|\.\d+)\s*([a-z]+)\s*"


def text(value: object) -> str:
    """`value` on one line and in lower case, without typographic forms or quotes around it."""
    plain = unicodedata.normalize("NFKC", str(value)).translate(_DASHES)
    return " ".join(plain.split()).strip(" '\"").lower()


def spelling(name: str) -> str:
    """The one spelling of a key or a flag: lower case, underscores, British."""
    return re.sub(r"[-\s]", "_", text(name)).replace("flavor", "flavour")


def suggestion(typed: str, known: Iterable[str]) -> str:
    """The end of a message that names the nearest of `known`."""
    (nearest,) = difflib.get_close_matches(typed, list(known), n=1, cutoff=0)
    return f"the nearest known one is {nearest}"


def number(name: str, value: object) -> complex:
    """A finite number: a float unless it has an imaginary part, as `0.25j` and `0.25i` do."""
    typed = text(value)
    _refuse_decimal_comma(name, typed, "")
    try:
        result = complex(re.sub(r"(?<=[\d.])i$", "j", typed))
    except ValueError:
        raise InputError(f"{name} must be one number, such as 0.3, not {typed!r}") from None
    if not cmath.isfinite(result):
        raise InputError(f"{name} must be a finite number, not {typed}")
    return result if result.imag else result.real


def real(name: str, value: object) -> float:
    result = number(name, value)
    if result.imag:
        raise InputError(f"{name} must be real here, not {result}")
    return result.real


def whole(name: str, value: object, least: int = 0, most: int = MAX_WHOLE) -> int:
    """A whole number, also when written like `1e6` or `1_000`."""
    typed = text(value)
    if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", typed):
        digits = re.sub("[.,]", "", typed)
        raise InputError(f"{name} {typed} has two readings: write {digits} without separators")
    try:
        exact = Decimal(typed)
        if least <= exact <= most and exact == int(exact):
            return int(exact)
    except ArithmeticError:
        pass
    limit = "2^63 - 1" if most == MAX_WHOLE else most
    raise InputError(f"{name} must be a whole number from {least} to {limit}, not {typed!r}")


def scan(name: str, value: object) -> tuple[float, ...]:
    """Real numbers: one, a list, or ranges `start:stop:step` with the stop included."""
    if isinstance(value, str):
        typed = text(value)
        _refuse_decimal_comma(name, typed, " for one value, or [{0},{1}] for a scan")
        value = re.sub(r"^\[(.*?),?\s*\]$", r"\1", typed).split(",")
    points: list[float] = []
    for item in value if is_list(value) else [value]:
        if isinstance(item, str) and ":" in item:
            points += _range(name, item)
        else:
            points.append(real(name, item))
        check_scan_size(name, len(points))
    return distinct(name, points)


def rounded(value: T) -> T:
    """The same for numbers that differ only by rounding, such as 0.3 and 0.1 + 0.2.

    It is for comparing. A parameter keeps all its digits, since they select its random numbers.
    """
    if not isinstance(value, float):
        return value
    return cast("T", float(f"{value:.12g}") if abs(value) > _ROUNDED_ZERO else 0.0)


def is_list(value: object) -> TypeGuard[Iterable[object]]:
    """True for lists, tuples and arrays, but not for text or an array of no dimensions."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | dict)
        and getattr(value, "ndim", 1) > 0
    )


def check_scan_size(name: str, points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(f"the scan over {name} is past the limit of {MAX_POINTS} points: split it")


def distinct(name: str, points: Iterable[T]) -> tuple[T, ...]:
    """The points of a scan, of which there must be some, and none twice."""
    points = tuple(points)
    if not (counts := Counter(map(rounded, points))):
        raise InputError(f"{name} is an empty list: give at least one value")
    for point, count in counts.items():
        if count > 1:
            decimals = ", with a point for decimals" * isinstance(point, float)
            raise InputError(f"{name} lists {point} twice: name each value once{decimals}")
    return points


def duration(name: str, value: object) -> float:
    """Seconds, from `90m`, `1h30m`, a bare number of seconds, or SLURM's forms with a colon."""
    typed = text(value.total_seconds() if isinstance(value, datetime.timedelta) else value)
    if re.fullmatch(f"({_AMOUNT})+", typed):
        amounts = re.findall(_AMOUNT, typed)
        if all(unit in _SECONDS for _, unit in amounts):
            return sum(real(name, amount) * _SECONDS[unit] for amount, unit in amounts)
    elif clock := re.fullmatch(r"(?:(\d{1,9})-)?(\d{1,9}(?::[0-5]?\d){1,2})", typed):
        days, fields = clock[1], clock[2].split(":")
        # As in sbatch --time: a:b is minutes and seconds, but hours and minutes after a day count.
        units = (60, 1) if days is None and len(fields) == 2 else (3600, 60, 1)
        return 86400.0 * int(days or 0) + sum(map(operator.mul, map(int, fields), units))
    elif re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", typed):
        return real(name, typed)
    raise InputError(f"{name} must be a duration such as 60s, 90m or 01:30:00, not {typed!r}")


def word(name: str, value: object, known: Iterable[str]) -> str:
    """The one of `known` that `value` spells, whatever its case, dashes and spaces."""
    options = {re.sub(r"[-_\s]", "", option): option for option in known}
    try:
        return options[re.sub(r"[-_\s]", "", text(value))]
    except KeyError:
        choices = ", ".join(options.values())
        raise InputError(f"unknown {name} {str(value)!r}: use one of {choices}") from None


def words(name: str, value: object) -> list[str]:
    """One or more, joined by commas or in a list."""
    typed = ",".join(map(text, value if is_list(value) else [value]))
    if not (found := [text(each) for each in typed.split(",") if text(each)]):
        raise InputError(f"{name} is empty: name at least one")
    return found


def switch(name: str, value: object) -> bool:
    typed = text(value)
    if typed not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"{name} must be true or false, not {typed!r}")
    return typed in ("true", "yes", "on", "1")


def path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not (typed := str(os.fspath(value)).strip()):
        raise InputError(f"{name} must be the name of a file, not {value!r}")
    if not typed.isprintable():
        raise InputError(f"{name} {typed!r} holds a control character: write / between folders")
    return Path(os.path.expanduser(typed))  # noqa: PTH111 (pathlib's raises on an unknown user)


def writable_folder(name: str, value: object) -> Path:
    """A folder that can be written in, or made. Makes nothing."""
    folder = path(name, value)
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InputError(f"{name} needs a folder, but {nearest} is a file: choose another name")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{name} cannot write in {nearest}: choose another folder")
    return folder


def _range(name: str, typed: str) -> list[float]:
    parts = typed.split(":")
    if len(parts) != 3:
        raise InputError(f"{name} {typed.strip()}: a range is start:stop:step, such as 0:0.5:0.1")
    # In exact fractions 0:0.3:0.1 reaches 0.3, and gives the very number that `0.3` does.
    start, stop, step = (Fraction(repr(real(name, part))) for part in parts)
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"{name} {typed.strip()}: the step must lead from the start to the stop")
    count = (stop - start) // step + 1
    check_scan_size(name, count)
    return [float(start + k * step) for k in range(count)]


def _refuse_decimal_comma(name: str, typed: str, alternative: str) -> None:
    if pair := re.fullmatch(r"([-+]?\d+)\s*,\s*(\d+)", typed):
        fix = ("write {0}.{1}" + alternative).format(*pair.groups())
        raise InputError(f"{name} {typed} could be a decimal comma or a list: {fix}")
