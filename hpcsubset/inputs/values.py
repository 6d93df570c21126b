"""Numbers, scans, durations and words, read as people type them.

A reader takes the setting's name, for its message, and a value from a flag, an input file or
Python. It returns the one clean form or raises InputError. Where text has two readings, it refuses.
"""

import cmath
import datetime
import difflib
import math
import operator
import os
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import TypeGuard, TypeVar, cast

from hpcsubset.errors import InputError, warn_caller

T = TypeVar("T")
Number = TypeVar("Number", float, complex)

MAX_POINTS = 10_000
MAX_WHOLE = 2**63 - 1

_ROUNDED_ZERO = 1e-14  # what a range that passes through 0 may leave of it
_LONGEST_QUOTE = 80
_LONGEST_PATH = 4096

DASHES = "\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{FIGURE DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}"
_QUOTES = "'\"\u2018\u2019\u201c\u201d\u201e"
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys(DASHES, "-")
    | dict.fromkeys("\N{MULTIPLICATION SIGN}", "x")
    | dict.fromkeys("\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}\N{SOFT HYPHEN}", "")
)
_SUPERSCRIPT = re.compile(r"\^?([\u207a\u207b]?[\u2070\xb9\xb2\xb3\u2074-\u2079]+)")
_LIKE_DIGITS = re.compile(r"[\u2080-\u2089\u2460-\u24ff]")  # subscripts, and digits in circles
_DECIMAL = r"\d+(?:\.\d*)?|\.\d+"
_POWER = re.compile(
    r"(?<![\w.^])(?:([\d.]{1,30}) ?[x*\N{MIDDLE DOT}] ?)?([1-9]\d{0,8})\^([-+]?\d{1,3})(?![\d.^])"
)
_SYNONYMS = {  # what other codes call an option
    "lattice": "size dims dimensions extents geometry grid volume l nt ns nx",
    "mu": "\N{GREEK SMALL LETTER MU} chemicalpotential muq",
    "mass": "m m0 mq am quarkmass",
    "beta": "\N{GREEK SMALL LETTER BETA} coupling",
    "flavours": "nf",
    "boundary": "bc boundaryconditions",
    "steps": "sweeps samples measurements iterations trajectories ntraj configurations nconf",
    "warmup": "thermalisation thermalization therm ntherm burnin equilibration",
    "discard": "thermalisation thermalization therm ntherm burnin equilibration skip cut",
    "chains": "replicas streams",
    "target_error": "error precision tolerance",
    "output": "o out outfile",
    "resume": "restart continue",
    "wall_time": "time timelimit maxtime",
}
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
_AMOUNT = re.compile(rf"(?<![\d.])({_DECIMAL}) ?([a-z]+) ?")


def text(value: object) -> str:
    """`value` on one line, in lower case and plain characters, with ^ before each exponent."""
    plain = _LIKE_DIGITS.sub("?", _SUPERSCRIPT.sub(r"^\1", _written(value)))
    plain = unicodedata.normalize("NFKC", plain).translate(_TYPOGRAPHY)
    plain = " ".join(plain.split()).strip(f" {_QUOTES}").lower()
    return re.sub(r" ?(?:\^|\*\*) ?(?:[{(]([-+]?\d+)[})])?", r"^\1", plain)


def quoted(value: object) -> str:
    """`value` for a message: as the user wrote it, but short and on one line."""
    typed = _written(value).strip(" ")
    return repr(typed if len(typed) <= _LONGEST_QUOTE else f"{typed[:_LONGEST_QUOTE]}...")


def _written(value: object) -> str:
    try:
        return str(value)
    except (ValueError, RecursionError):  # thousands of digits, or of brackets
        return "(too long to show)"


def without_powers(typed: str) -> str:
    """`typed` with a number like 2^20 or 5x10^-3 written out."""

    def written_out(power: re.Match[str]) -> str:
        try:
            return f"{Decimal(power[1] or 1) * Decimal(power[2]) ** int(power[3]):f}"
        except ArithmeticError:
            return power[0]

    return _POWER.sub(written_out, typed, count=1)


def spelling(name: str) -> str:
    """The one spelling of a key or a flag: lower case, underscores, British."""
    return re.sub(r"[-\s]", "_", text(name)).replace("flavor", "flavour")


def suggestion(typed: str, known: Iterable[str], otherwise: str = "") -> str:
    """The end of a message: the one of `known` that may be meant, else `otherwise` or them all."""
    names, letters = {_letters(name): name for name in known}, _letters(typed)[:_LONGEST_QUOTE]
    for name, synonyms in _SYNONYMS.items():
        if letters in synonyms.split() and _letters(name) in names:
            return f"here it is called {names[_letters(name)]}"
    near = [
        *(name for name in names if sorted(name) == sorted(letters)),
        *difflib.get_close_matches(letters, names, n=1, cutoff=0.75),
        *(name for name in names if len(letters) > 2 and name.startswith(letters)),
    ]
    if near:
        return f"the nearest known one is {names[near[0]]}"
    return otherwise or f"use one of {', '.join(names.values())}"


def _letters(value: object) -> str:
    return re.sub("[-_ ]", "", text(value))


def number(name: str, value: object) -> complex:
    """A finite number: a float unless it has an imaginary part, as `0.25j` and `0.25i` do."""
    if name == "mu" and isinstance(value, list) and len(value) == 2 and value[0] in (0, "0.0"):
        value = complex(0, real(name, value[1]))  # as JSON prints an imaginary one
    typed = text(value)
    _refuse_decimal_comma(name, typed, "")
    try:
        result = complex(re.sub(r"(?<=[\d.])i$", "j", _numeral(typed)))
    except ValueError:
        raise InputError(f"{name} must be one number, such as 0.3, not {quoted(value)}") from None
    if not cmath.isfinite(result):
        raise InputError(f"{name} must be a finite number, not {quoted(value)}")
    return complex(result.real + 0.0, result.imag) if result.imag else result.real  # no -0.0


def real(name: str, value: object) -> float:
    result = number(name, value)
    if result.imag:
        raise InputError(f"{name} must be real here, not {quoted(value)}")
    return result.real


def real_or_imaginary(name: str, value: object) -> complex:
    result = number(name, value)
    if result.real and result.imag:
        raise InputError(
            f"{name} must be real or imaginary, such as 0.3 or 0.2j, not {quoted(value)}: "
            "only weight takes both parts"
        )
    return result


def whole(name: str, value: object, least: int = 0, most: int = MAX_WHOLE) -> int:
    """A whole number, also when written like `1e6`, `10^6` or `1_000`."""
    typed = text(rounded(value) if isinstance(value, float) and value % 1 else value)
    if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3}){1,6}", typed):
        digits = re.sub("[.,]", "", typed)
        raise InputError(f"{name} {typed} has two readings: write {digits} without separators")
    try:
        exact = Decimal(_numeral(typed))
        if least <= exact <= most and exact == int(exact):
            return int(exact)
    except ArithmeticError:
        pass
    limit = "2^63 - 1" if most == MAX_WHOLE else most
    raise InputError(f"{name} must be a whole number from {least} to {limit}, not {quoted(value)}")


def scan(name: str, value: object) -> tuple[float, ...]:
    """Real numbers: one, a list, or ranges `start:stop:step` with the stop included."""
    return _scan(name, value, real)


def interval(name: str, value: object) -> tuple[float, float]:
    """Two real numbers in ascending order, from `low:high` or a pair."""
    ends = list(value) if is_list(value) else text(value).split(":")
    if len(ends) != 2:
        raise InputError(f"{name} must be a range low:high, such as 4.5:5.3, not {quoted(value)}")
    low, high = (real(name, end) for end in ends)
    if not rounded(low) < rounded(high):
        raise InputError(f"{name} {low:g}:{high:g} is empty: the second number must be the larger")
    return low, high


def complex_scan(name: str, value: object) -> tuple[complex, ...]:
    """As `scan`, but each number or range may also be imaginary, as `0j:0.3j:0.05j` is."""
    points = _scan(name, value, real_or_imaginary)
    warn_if_like_json(name, value)
    return points


def warn_if_like_json(name: str, value: object) -> None:
    """JSON prints the imaginary 0.2j as [0.0, 0.2], which is also a list of two real numbers."""
    typed = re.sub("['\" ]", "", text(value)) if isinstance(value, str | list) else ""
    if pair := re.fullmatch(r"\[0\.0,([-+\d.e]{1,30})]", typed):
        warn_caller(
            f"{name} [0.0, {pair[1]}] is read as two real values. For the imaginary {name} that "
            f'JSON prints in this way, write "{pair[1]}j"'
        )


def _scan(name: str, value: object, read: Callable[[str, object], Number]) -> tuple[Number, ...]:
    if isinstance(value, str):
        typed = text(value)
        _refuse_decimal_comma(name, typed, " for one value, or [{0},{1}] for a scan")
        check_scan_size(name, typed.count(","))
        value = re.sub(r"^\[(.*?),?\s*\]$", r"\1", typed).split(",")
    points: list[Number] = []
    for item in value if is_list(value) else [value]:
        if isinstance(item, str) and ":" in item:
            points += (read(name, each) for each in _range(name, item, read))
        else:
            points.append(read(name, item))
        check_scan_size(name, len(points))
    return distinct(name, points)


def rounded(value: T) -> T:
    """The same for numbers that differ only by rounding, such as 0.3 and 0.1 + 0.2.

    It is for comparing. A parameter keeps all its digits, since they select its random numbers.
    """
    if isinstance(value, complex):
        re_part, im_part = rounded(value.real), rounded(value.imag)
        return cast("T", complex(re_part, im_part) if im_part else re_part)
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
            decimals = ", with a point for decimals" if isinstance(point, float | complex) else ""
            raise InputError(f"{name} lists {point} twice: name each value once{decimals}")
    return points


def duration(name: str, value: object) -> float:
    """Seconds, from `90m`, `1h30m`, a bare number of seconds, or SLURM's forms with a colon."""
    typed = text(value.total_seconds() if isinstance(value, datetime.timedelta) else value)
    if re.fullmatch(rf"({_DECIMAL})(e[-+]?\d+)?", without_powers(typed)):
        return real(name, typed)
    if clock := re.fullmatch(r"(?:(\d{1,9})-)?(\d{1,9}(?::[0-5]?\d){0,2})", typed):
        days, fields = clock[1], clock[2].split(":")
        # As in sbatch --time: a:b is minutes and seconds, but hours and minutes after a day count.
        units = (60, 1) if days is None and len(fields) == 2 else (3600, 60, 1)
        return 86400.0 * int(days or 0) + sum(map(operator.mul, map(int, fields), units))
    if typed and not _AMOUNT.sub("", typed, count=len(_SECONDS)):
        amounts = _AMOUNT.findall(typed)
        if all(unit in _SECONDS for _, unit in amounts):
            return sum(real(name, amount) * _SECONDS[unit] for amount, unit in amounts)
    raise InputError(f"{name} must be a duration such as 60s, 90m or 01:30:00, not {quoted(value)}")


def word(name: str, value: object, known: Iterable[str]) -> str:
    """The one of `known` that `value` spells, whatever its case, dashes and spaces."""
    options = {_letters(option): option for option in known}
    if _letters(value) not in options:
        choices = ", ".join(options.values())
        raise InputError(f"unknown {name} {quoted(value)}: use one of {choices}")
    return options[_letters(value)]


def words(name: str, value: object) -> list[str]:
    """One or more, joined by commas or in a list."""
    typed = ",".join(map(text, value if is_list(value) else [value]))
    if not (found := [text(each) for each in typed.split(",", MAX_POINTS) if text(each)]):
        raise InputError(f"{name} is empty: name at least one")
    return found


def switch(name: str, value: object) -> bool:
    typed = text(value)
    if typed not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"{name} must be true or false, not {quoted(value)}")
    return typed in ("true", "yes", "on", "1")


def path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not (typed := str(os.fspath(value)).strip()):
        raise InputError(f"{name} must be the name of a file, not {quoted(value)}")
    if re.search(r"[\x00-\x1f\x7f-\x9f]", typed):
        raise InputError(
            f"{name} {quoted(value)} holds a control character: write / between folders"
        )
    if re.search(r"[\ud800-\udfff]", typed):
        raise InputError(f"{name} {quoted(value)} is not written in UTF-8: rename the file")
    if len(typed) > _LONGEST_PATH:
        raise InputError(f"{name} {quoted(value)} is past the limit of {_LONGEST_PATH} characters")
    return Path(os.path.expanduser(typed))  # noqa: PTH111 (pathlib's raises on an unknown user)


def shell_word(file: Path) -> str:
    """The name of `file` for a suggested command: neither the shell nor `path` will change it."""
    return shlex.quote(f"./{file}" if str(file)[0] in f"-~ {DASHES}" else str(file))


def writable_folder(name: str, value: object) -> Path:
    """A folder that can be written in, or made. Makes nothing."""
    folder = path(name, value)
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InputError(f"{name} needs a folder, but {nearest} is a file: choose another name")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{name} cannot write in {nearest}: choose another folder")
    return folder


def _range(name: str, typed: str, read: Callable[[str, object], complex]) -> list[complex]:
    parts, rule = typed.split(":"), f"{name} {quoted(typed)}: a range is start:stop:step"
    if len(parts) != 3:
        raise InputError(f"{rule}, such as 0:0.5:0.1")
    numbers = [read(name, part) for part in parts]
    unit = "j" if any(each.imag for each in numbers) else ""
    if unit and any(each.real for each in numbers):
        raise InputError(f"{rule}, all real or all imaginary, such as 0j:0.3j:0.05j")
    # In exact fractions 0:0.3:0.1 reaches 0.3, and gives the very number that `0.3` does.
    start, stop, step = (Fraction(repr(each.imag or each.real)) for each in numbers)
    length = _length(start, stop, step)
    if meant := _other_readings(start, stop, step, unit):
        raise InputError(f"{rule}, but this one seems to be in another order: write {meant}")
    if length < 0:
        raise InputError(f"{rule}, and the step must lead from the start to the stop")
    if length == 0 and _length(start, step, stop) >= 1:  # a script may mean this one point
        swapped = _as_range(unit, start, step, stop)
        warn_caller(f"{rule}, so this is one point: for a scan, write {swapped}")
    check_scan_size(name, math.floor(length) + 1)
    sizes = (float(start + k * step) for k in range(math.floor(length) + 1))
    return [complex(0, size) if unit else size for size in sizes]


def _length(start: Fraction, stop: Fraction, step: Fraction) -> Fraction:
    """In steps: whole if only rounding keeps it from that, and negative if they lead nowhere."""
    length = (stop - start) / step if step else Fraction(-1)
    return Fraction(round(length)) if abs(length - round(length)) < 1e-11 * length else length


def _other_readings(start: Fraction, second: Fraction, third: Fraction, unit: str) -> str:
    """What to write if the range makes more sense as start:step:stop or as start:stop:count."""
    ours, swapped = _length(start, second, third), _length(start, third, second)
    overshoots = second != start and ours < 1
    only_swapped_ends_well = swapped > ours and not swapped % 1 and (ours % 1 or ours == 0)
    found = []
    if swapped >= 1 and (overshoots or only_swapped_ends_well):
        meant = _as_range(unit, start, third, second)
        found.append(f"{meant} for steps of {_as_range(unit, second)}")
    if overshoots and 2 <= third <= MAX_POINTS and not third % 1:
        step = (second - start) / (third - 1)
        found.append(f"{_as_range(unit, start, second, step)} for {third} points")
    return ", or ".join(found)


def _as_range(unit: str, *numbers: Fraction) -> str:
    return ":".join(repr(float(each)).removesuffix(".0") + unit for each in numbers)


def _numeral(typed: str) -> str:
    """Without powers, and with e for the d of Fortran's exponents."""
    return re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", without_powers(typed))


def _refuse_decimal_comma(name: str, typed: str, alternative: str) -> None:
    if pair := re.fullmatch(r"([-+]?\d{1,20}) ?, ?(\d{1,20}[ij]?)", typed):
        fix = ("write {0}.{1}" + alternative).format(*pair.groups())
        raise InputError(f"{name} {typed} could be a decimal comma or a list: {fix}")
