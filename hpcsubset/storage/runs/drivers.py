"""Fill one new checkpoint file: each writer its own parts through `mpio`, or rank 0 all of them."""

import errno
import functools
import io
import os
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, cast

import h5py

from hpcsubset.errors import InputError, SharedError
from hpcsubset.parallel.world import Communicator
from hpcsubset.storage.runs import layout
from hpcsubset.storage.runs.layout import Contents, DamageError, Key, Parts, Table

VARIABLE = "HPCSUBSET_HDF5"

_SPARE_BYTES = 2**20  # for all but the tables


class RowBlock(NamedTuple):
    key: Key
    offset: int  # of the first of these rows within the part
    rows: Table


def hdf5_build() -> tuple[str, str, bool]:
    """The versions of h5py and of HDF5, and whether they have the `mpio` driver."""
    return h5py.version.version, h5py.version.hdf5_version, bool(h5py.get_config().mpi)


def choose_driver(communicator: Communicator) -> str:
    """`mpio` where h5py has it, unless HPCSUBSET_HDF5 says `serial`."""
    wish = os.environ.get(VARIABLE, "").strip().lower() or "auto"
    possible = hdf5_build()[2] and communicator.has_mpi
    known = ("auto", "serial", "mpio") if possible else ("auto", "serial")
    if wish not in known:
        raise InputError(f"{VARIABLE} is {wish!r}: with this h5py it can be {' or '.join(known)}")
    return known[-1] if wish == "auto" else wish


@contextmanager
def failing_together() -> Iterator[None]:
    """Make a failed read or write an error that `on_root` and `on_each` raise on all ranks."""
    try:
        yield
    except (OSError, DamageError) as error:
        raise SharedError(getattr(error, "strerror", None) or str(error)) from None


def write(
    path: Path, contents: Contents, blocks: Iterable[RowBlock], ranks: Communicator, driver: str
) -> None:
    """Collective: the ranks' `blocks` make up all parts. On a failure all raise `OSError`."""
    is_writer = ranks.rank == 0 or bool(blocks)
    fill = _write_in_parallel if driver == "mpio" else _write_on_root
    try:
        with ranks.split(is_writer) as writers:
            ranks.on_each(lambda: fill(path, contents, blocks, writers) if is_writer else None)
    except SharedError as error:
        raise OSError(str(error)) from None


def _write_on_root(
    path: Path, contents: Contents, blocks: Iterable[RowBlock], writers: Communicator
) -> None:
    if writers.rank > 0:
        writers.send(list(blocks), 0)
    others = (
        block
        for rank in range(1, writers.size)
        for block in cast(list[RowBlock], writers.receive(rank))
    )

    def write_all() -> None:
        try:
            _create(path, contents, chain(blocks, others), "serial")
        finally:
            deque(others, maxlen=0)  # the senders wait until they are heard

    writers.on_root(write_all)


def _write_in_parallel(
    path: Path, contents: Contents, blocks: Iterable[RowBlock], writers: Communicator
) -> None:
    """Rank 0 lays the file out beforehand, so that no collective call needs room on the disk."""
    writers.on_root(lambda: _create(path, contents, (), "mpio"))
    written: set[Key] = set()
    files: list[h5py.File] = []

    def on_each(action: Callable[[], object]) -> None:
        writers.on_each(failing_together()(action))

    def read_back() -> None:
        with layout.opened(path) as checkpoint:
            for key in written:
                deque(checkpoint.blocks(key, contents.earlier), maxlen=0)

    options = {"driver": "mpio", "comm": writers.mpi, "libver": layout.LIBRARY_FORMAT}
    on_each(lambda: files.append(h5py.File(path, "r+", **options)))
    try:
        on_each(lambda: written.update(_fill(files[0], contents.parts, blocks)))
        files[0].flush()
    finally:
        files[0].close()
    on_each(read_back)  # MPI-IO may cut a write short and report nothing


@failing_together()
def _create(path: Path, contents: Contents, blocks: Iterable[RowBlock], driver: str) -> None:
    size = sum(part.bytes for part in contents.parts.values())
    disk = shutil.disk_usage(path.parent)
    if disk.total and disk.free < size + _SPARE_BYTES:  # MPI-IO would not name this cause
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with _Stream(path) as stream:
        try:
            with h5py.File(stream, "w", libver=layout.LIBRARY_FORMAT) as file:
                layout.lay_out(file, contents, driver)
                _fill(file, contents.parts, blocks)
        finally:
            if stream.failure:
                raise stream.failure


def _fill(file: h5py.File, parts: Parts, blocks: Iterable[RowBlock]) -> set[Key]:
    firsts, written = layout.first_rows(parts), set()
    dataset = functools.cache(file.__getitem__)
    for key, offset, rows in blocks:
        if len(rows):
            first = firsts[key] + offset
            dataset(key.dataset)[first : first + len(rows)] = rows
            written.add(key)
    return written


class _Stream(io.FileIO):
    """Keeps a failure from HDF5, which cannot close a file after one and then crashes at exit."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._keeping_failure():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._keeping_failure():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
