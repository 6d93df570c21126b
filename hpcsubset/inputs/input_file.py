"""Input files: TOML as any editor saves it, and as people write it."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from itertools import accumulate
from pathlib import Path

from hpcsubset.errors import InputError
from hpcsubset.inputs import values

MAX_BYTES = 2**20

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = str.maketrans(
    {
        "\N{LEFT DOUBLE QUOTATION MARK}": '"',
        "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
        "\N{DOUBLE LOW-9 QUOTATION MARK}": '"',
        "\N{LEFT SINGLE QUOTATION MARK}": "'",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{NO-BREAK SPACE}": " ",
        "\N{ZERO WIDTH NO-BREAK SPACE}": None,  # the byte-order mark of UTF-8
        "\N{SUBSTITUTE}": None,  # the end-of-file mark of DOS
    }
)
_ASSIGNMENT = re.compile(r"(\s*[\w-]+\s*=)\s*(.?)")
_TEXT_OR_COMMENT = re.compile(r""""[^"\n]*"|'[^'\n]*'|#.*""")
_HEADING = re.compile(r"^ *\[[^,\n]*$", re.MULTILINE)


def read_input_file(path: Path) -> list[tuple[str, object]]:
    """The keys as spelled, with their values. Section headings only group them."""
    document = re.sub(r"\r\n?", "\n", _decode(_contents(path), path))
    for count, limit, what in _sizes(document):
        if count > limit:
            raise InputError(f"{path} is past the limit of {limit} {what}: give a TOML input file")
    lines = document.split("\n")
    try:
        return list(_flatten(_parse("".join(f"{_as_toml(line)}\n" for line in lines))))
    except (ValueError, RecursionError) as error:
        if place := re.search(r"at line (\d+)", str(error)):
            where = f"line {place[1]}, {values.quoted(lines[int(place[1]) - 1])}"
        else:
            where = "its end, where a bracket or a quote may still be open"
        raise InputError(
            f"{path} is not valid TOML at {where}: give each key once, as in mu = 0.3"
        ) from None


def _sizes(document: str) -> Iterator[tuple[int, int, str]]:
    """All that makes the TOML parser slow or large, each with its limit."""
    yield document.count("\n"), 100_000, "lines"
    code = _TEXT_OR_COMMENT.sub("", document.replace('\\"', ""))
    yield code.count(","), 50_000, "list entries"
    yield code.count("=") + len(_HEADING.findall(code)), 1000, "keys and headings"
    pieces = re.split(r"[=,\n]", code)
    yield max(len(piece.strip()) for piece in pieces), 4096, "characters per value"
    depths = accumulate(1 if mark[0] in "[{" else -1 for mark in re.finditer(r"[][{}]", code))
    yield max(*(piece.count(".") for piece in pieces), max(depths, default=0)), 64, "nested levels"


def _contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the input file {path}: {error.strerror}") from None
    if data.startswith(b"\x89HDF"):
        flags = f"--output {values.shell_word(path)} --resume"
        raise InputError(f"{path} is not an input file: continue a run with {flags}")
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is past the limit of {MAX_BYTES} bytes: give a TOML input file")
    return data


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is not a text file: save it as UTF-8") from None
        # Keys and numbers are ASCII, so any legacy code page reads the same outside comments.
        return data.decode("cp1252", errors="replace")


def _parse(document: str) -> dict[str, object]:
    # Floats stay text, so that `steps = 1.000` can be told from `steps = 1.0`.
    return tomllib.loads(document, parse_float=str)


def _as_toml(line: str) -> str:
    """Straighten curly quotes, and put quotes around 4x4 or 90m. Valid TOML stays as it is."""
    if "=" in line and _is_toml(line):
        return line
    straight = line.translate(_TYPOGRAPHY)
    if not (parts := _ASSIGNMENT.match(straight)) or _is_toml(straight):
        return straight
    bare = re.split(r"\s#", line.partition("=")[2])[0].strip().strip("\N{SUBSTITUTE}")
    if not bare or parts[2] in ("'", '"') or "#" in bare or bare.count("[") != bare.count("]"):
        return straight
    return parts[1] + json.dumps(bare, ensure_ascii=False)


def _is_toml(line: str) -> bool:
    try:
        _parse(line)
    except ValueError:
        return False
    return True


def _flatten(table: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict) and values.spelling(key) != "target_error":
            yield from _flatten(value)
        else:
            yield key, value
