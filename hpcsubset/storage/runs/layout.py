"""The layout of one checkpoint in HDF5, which docs/internals/run-file.md specifies.

A point has up to four tables. Each chain owns a run of rows in each, its *part*, and `/index`
lists the parts with their checksums. HDF5 checksums its own structure and the attributes.
"""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsubset.errors import InputError
from hpcsubset.storage.files import check_size, open_regular, size_of
from hpcsubset.storage.runs.description import Description
from hpcsubset.storage.runs.status import Status

FORMAT = "hpcsubset run"
FORMAT_VERSION = 3
LIBRARY_FORMAT = ("v108", "v108")  # the first with checksums, and the last without an "open" flag

HISTORY, SAVED_LINKS, STATE, SUMS = "history", "saved_links", "state", "sums"
GROWING = (HISTORY, SAVED_LINKS)  # a later part continues these, and replaces the others

MAX_WHOLE_BYTES = 2**26  # of a dataset that is read in one piece: all but the tables

_BLOCK_BYTES = 2**20
_INDEX_ROW = np.dtype(
    [
        ("point", "<i8"),
        ("chain", "<i8"),
        ("table", "S16"),
        ("first_row", "<i8"),
        ("rows", "<i8"),
        ("crc32", "<u4"),
    ]
)

Table = NDArray[Any]


class DamageError(Exception):
    """A checkpoint cannot be trusted. The message is the cause."""


class Key(NamedTuple):
    point: int
    chain: int
    table: str

    @property
    def dataset(self) -> str:
        return f"points/{self.point}/{self.table}"


class Part(NamedTuple):
    rows: int
    crc32: int  # in a growing table, of all the chain's rows up to the last of these
    row_type: np.dtype[Any]

    @property
    def bytes(self) -> int:
        return self.rows * self.row_type.itemsize


class Header(NamedTuple):
    checkpoint: int  # counts from 0
    token: str  # names this checkpoint among those of all runs
    parent: str  # the token of the checkpoint that a journal entry continues; "" in a run file


Parts = Mapping[Key, Part]
Tables = dict[Key, Table]


class Contents(NamedTuple):
    """What all writers know of a new file."""

    header: Header
    description: Description
    status: Status
    parts: Parts
    earlier: Parts  # those that the checksums continue


def crc32(rows: Table, before: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(rows).reshape(-1).view(np.uint8).data, before)


def crc32_before(key: Key, earlier: Parts) -> int:
    """Where the checksum of a part starts from, given those that it follows."""
    return earlier[key].crc32 if key.table in GROWING and key in earlier else 0


def row_type(rows: Table) -> np.dtype[Any]:
    return np.dtype((rows.dtype, rows.shape[1:]))


def first_rows(parts: Parts) -> dict[Key, int]:
    """Where each part begins in its table."""
    filled: dict[str, int] = {}
    firsts = {}
    for key in sorted(parts):
        firsts[key] = filled.get(key.dataset, 0)
        filled[key.dataset] = firsts[key] + parts[key].rows
    return firsts


def lay_out(file: h5py.File, contents: Contents, driver: str) -> None:
    """Write all but the tables' rows, and set aside their room."""
    header, description, status, parts, _ = contents
    marks = {"format": FORMAT, "format_version": FORMAT_VERSION, "driver": driver}
    _label(file, marks | header._asdict())
    firsts = first_rows(parts)
    index = [(*key, first, parts[key].rows, parts[key].crc32) for key, first in firsts.items()]
    _write_whole(file, "index", np.array(index, _INDEX_ROW))
    _write_whole(file, "description", np.array(description.to_json().encode()))
    _write_whole(file, "status", np.array(status.to_json().encode()))
    if description.start_links is not None:
        _write_whole(file, "start_links", description.start_links)
    if not header.parent:
        for number, point in enumerate(description.points):
            labels = point.parameters() | {"columns": description.columns[number]}
            _label(file.create_group(f"points/{number}"), labels)
    for name, key in {key.dataset: key for key in firsts}.items():
        rows, kind = firsts[key] + parts[key].rows, parts[key].row_type
        at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        at_once.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        file.create_dataset(name, (rows, *kind.shape), kind.base, dcpl=at_once)


def _label(node: h5py.Group, labels: Mapping[str, Any]) -> None:
    for name, value in labels.items():
        array = np.array(value)
        # Text of variable length has no checksum, and cannot be written in parallel.
        node.attrs[name] = array.astype("S") if array.dtype.kind == "U" else array


def _write_whole(file: h5py.File, name: str, array: Table) -> None:
    if array.nbytes > MAX_WHOLE_BYTES:
        raise OSError(f"/{name} would pass the limit of {MAX_WHOLE_BYTES} bytes for reading it")
    file.create_dataset(name, data=array).attrs["crc32"] = np.uint32(crc32(array))


class Checkpoint:
    """A run file or a journal entry, open for reading. All that it hands out is checked."""

    def __init__(self, file: h5py.File, size: int) -> None:
        self._file, self._size = file, size
        token, parent = file.attrs["token"].decode(), file.attrs["parent"].decode()
        self.header = Header(int(file.attrs["checkpoint"]), token, parent)
        self.parts: dict[Key, Part] = {}
        self._firsts: dict[Key, int] = {}
        self._datasets: dict[str, h5py.Dataset] = {}  # a look-up costs more than a small read
        row_types, lengths = {}, {}
        for point, chain, table, first, rows, checksum in self._whole("index").tolist():
            key = Key(point, chain, table.decode())
            if key in self.parts:
                raise DamageError(f"/index names chain {chain} of /{key.dataset} twice")
            if key.dataset not in self._datasets:
                self._datasets[key.dataset] = dataset = self._dataset(key.dataset)
                row_types[key.dataset], lengths[key.dataset] = row_type(dataset), len(dataset)
            self.parts[key] = Part(rows, checksum, row_types[key.dataset])
            self._firsts[key] = first
            if min(first, rows) < 0 or first + rows > lengths[key.dataset]:
                raise DamageError(f"/index names rows that /{key.dataset} does not have")
        check_size(sum(part.bytes for part in self.parts.values()), size, "what /index names")

    def description(self) -> Description:
        start_links = self._whole("start_links") if "start_links" in self._file else None
        try:
            run = Description.from_json(self._whole("description").item(), start_links)
        except InputError as error:
            raise DamageError(f"in /description, {error}") from None
        for key, part in self.parts.items():
            if key.table == HISTORY and part.row_type.shape != (len(run.columns[key.point]),):
                raise DamageError(f"/{key.dataset} does not have the columns of /description")
        return run

    def status(self) -> Status:
        if self._file.attrs["format_version"] < 2:
            return Status()
        return Status.from_json(self._whole("status").item())

    def blocks(self, key: Key, earlier: Parts) -> Iterator[Table]:
        """A part, a megabyte at a time. Its checksum is compared after the last."""
        part, dataset = self.parts[key], self._datasets[key.dataset]
        length = max(1, _BLOCK_BYTES // part.row_type.itemsize)
        stop, checksum = self._firsts[key] + part.rows, crc32_before(key, earlier)
        for first in range(self._firsts[key], stop, length):
            block = dataset[first : min(first + length, stop)]
            checksum = crc32(block, checksum)
            yield block
        if checksum != part.crc32:
            raise DamageError(f"the checksum of /{key.dataset} is wrong for chain {key.chain}")

    def _whole(self, name: str) -> Table:
        dataset = self._dataset(name)
        check_size(dataset.nbytes, MAX_WHOLE_BYTES, f"/{name}")
        array: Table = dataset[...]
        if crc32(array) != dataset.attrs["crc32"]:
            raise DamageError(f"the checksum of /{name} is wrong")
        return array

    def _dataset(self, name: str) -> h5py.Dataset:
        """HDF5 lets a small file declare a huge dataset, compressed or not written at all."""
        dataset = self._file[name]
        if dataset.nbytes > self._size or dataset.dtype.hasobject:
            raise DamageError(f"/{name} declares more data than the file holds")
        return dataset


@contextmanager
def opened(path: Path) -> Iterator[Checkpoint]:
    """Raises `OSError` if there is no such file to read, and `DamageError` if it is unsound."""
    with open_regular(path) as stream:  # given a stream, HDF5 takes no lock
        try:
            with h5py.File(stream, "r") as file:
                _check_format(path, file)
                yield Checkpoint(file, size_of(stream))
        except InputError:
            raise
        except (OSError, LookupError, RuntimeError, ValueError, TypeError, AttributeError) as error:
            raise DamageError(" ".join(str(error).strip("'\"").split())) from error


def _check_format(path: Path, file: h5py.File) -> None:
    if "format" not in file.attrs or np.any(file.attrs["format"] != FORMAT.encode()):
        raise InputError(f"{path} is not a run file: it is HDF5 that hpcsubset did not write")
    if (version := file.attrs["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: "
            "upgrade hpcsubset"
        )
