"""The errors that a caller is meant to handle, and the warnings that a caller gets."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from errno import EDQUOT, EFBIG, EIO, ENOSPC
from pathlib import Path


class InputError(ValueError):
    """Bad input, found before any file changed. The message is one line: the cause and the fix."""


class SharedError(RuntimeError):
    """A failure that every rank raises together, so that none waits for another. One line."""


def warn_caller(text: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points to the line which has called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """A place that cannot take an output is bad input, and a full or broken disk is a failure."""
    try:
        yield
    except OSError as error:
        kind = SharedError if error.errno in (ENOSPC, EDQUOT, EFBIG, EIO) else InputError
        raise kind(f"cannot write {path}: {error.strerror}: choose another output") from None


@contextmanager
def checkpointing(path: Path, hint: str = "") -> Iterator[None]:
    """For a job that has begun, where every failed write is a failure."""
    try:
        yield
    except OSError as error:
        raise SharedError(
            f"cannot write {path}: {error.strerror or error}. "
            f"The last checkpoint is intact: fix the cause{hint}, then --resume"
        ) from None
