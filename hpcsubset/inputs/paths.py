"""Where results go: checked before the work, and with a clear error if the writing fails."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcsubset.errors import InputError
from hpcsubset.inputs import values


def writable_folder(name: str, typed: object) -> Path:
    """A folder that can be written in, or made. Makes nothing."""
    folder = values.path(name, typed)
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{name} needs a folder, but {nearest} is a file: choose another name")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{name} cannot write in {nearest}: choose another folder")
    return folder


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from error
