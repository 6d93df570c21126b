"""Careful access to our own files.

A write leaves either the old file or the new one, even after a kill or a power cut. A read stays
within fixed limits, since the file may be damaged or not ours at all.
"""

import errno
import io
import json
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A name to write to, which becomes `path` if the block ends well. It keeps the suffix."""
    temporary = path.with_name(f".{path.stem}.{secrets.token_hex(4)}{path.suffix}")
    try:
        yield temporary
        commit(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes | str) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(data.encode() if isinstance(data, str) else data)


def commit(temporary: Path, path: Path) -> None:
    """Make a finished file durable, and give it its name on the same file system."""
    _sync(temporary)
    temporary.replace(path)
    _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not all can sync a folder
            raise
    finally:
        os.close(descriptor)
