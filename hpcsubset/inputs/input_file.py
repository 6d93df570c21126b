"""Input files: TOML as any editor saves it, and as people write it."""

import codecs
import re
import tomllib
from collections.abc import Iterator, Mapping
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
_ASSIGNMENT = re.compile(r"(\s*[\w-]+\s*=\s*)([^\s\"'#][^#]*?)(\s+#.*|\s*)")


def read_input_file(path: Path) -> list[tuple[str, object]]:
    """The keys as spelled, with their values. Section headings only group them."""
    lines = re.split(r"\r\n?|\n", _decode(_contents(path), path).translate(_TYPOGRAPHY))
    try:
        return list(_flatten(_parse("".join(f"{_quote_bare_value(line)}\n" for line in lines))))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f": {lines[int(place[1]) - 1].strip()[:80]!r}" if place else ""
        raise InputError(
            f"{path} is not TOML. {error}{line}. Give each key once, as in mu = 0.3"
        ) from None


def _contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the input file {path}: {error.strerror}") from None
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path} is not an input file: continue a run by --output {path} --resume")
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


def _quote_bare_value(line: str) -> str:
    """Turn `lattice = 4x4` or `wall_time = 90m`, which are not TOML, into strings."""
    parts = _ASSIGNMENT.fullmatch(line)
    if parts is None or parts[2].count("[") != parts[2].count("]"):
        return line
    try:
        _parse(line)
    except tomllib.TOMLDecodeError:
        return f"{parts[1]}'{parts[2]}'"
    return line


def _flatten(table: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict) and values.spelling(key) != "target_error":
            yield from _flatten(value)
        else:
            yield key, value
