"""Read our own files, which may be damaged or not ours at all, within fixed limits."""

import errno
import io
import json
import os
import stat
from pathlib import Path
from typing import Any

MAX_NESTING = 16

_BRACKETS = bytes.maketrans(b"{}", b"[]")
_ALL_BUT_BRACKETS = bytes(set(range(256)) - set(b'"[]{}'))


class LimitError(ValueError):
    """The message is the cause, to follow the name of the file."""


def check_size(size: int, limit: int, what: str = "it") -> None:
    if size > limit:
        raise LimitError(f"{what} has {size} bytes, past the limit of {limit}")


def open_regular(path: Path) -> io.BufferedReader:
    """Like `open` for reading, which would wait for ever at a named pipe."""
    file = io.FileIO(path, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        file.close()
        raise OSError(errno.EINVAL, "Not a regular file", str(path))
    return io.BufferedReader(file)


def size_of(file: io.BufferedReader) -> int:
    return os.fstat(file.fileno()).st_size


def parse_json(text: bytes) -> Any:
    marks = text.replace(b"\\\\", b"").replace(b'\\"', b"").translate(_BRACKETS, _ALL_BUT_BRACKETS)
    brackets = b"".join(marks.replace(b'""', b"").split(b'"')[::2])  # those outside strings
    for _ in range(MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")
    if b"[" in brackets:
        raise LimitError(f"its JSON is cut short, or nested past the limit of {MAX_NESTING} levels")
    return json.loads(text)
