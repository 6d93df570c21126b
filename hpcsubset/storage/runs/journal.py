"""Write checkpoints. No file is ever changed: each is written aside, synced and renamed.

A checkpoint is a journal entry with the rows that are new. Folding copies the run file and its
entries into a new run file. The old one and those entries stay, as a second copy of it.
"""

import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpcsubset.parallel.world import Communicator, SharedError
from hpcsubset.storage import atomic
from hpcsubset.storage.lease import Lease
from hpcsubset.storage.runs import drivers, layout
from hpcsubset.storage.runs.description import Description
from hpcsubset.storage.runs.drivers import Block, Contents
from hpcsubset.storage.runs.layout import GROWING, DamageError, Header, Key, Part, Parts, Table
from hpcsubset.storage.runs.recovery import RunIndex, entry_of, joined, journal_of, previous_of

_BYTES_A_SECOND = 2e8  # of a fold on a middling disk
_SECONDS_A_POINT = 5e-3
_SECONDS_A_PART = 2e-4


def fold_seconds(ledger: RunIndex) -> float:
    """An estimate of what `fold` would take."""
    size = sum(part.rows * part.row_type.itemsize for part in ledger.parts.values())
    fixed = _SECONDS_A_POINT * len(ledger.description.points) + _SECONDS_A_PART * len(ledger.parts)
    return fixed + size / _BYTES_A_SECOND


class Journal:
    """Every method is collective over `writers`, whose rank 0 holds the lease.

    If one fails, all writers raise `SharedError`, and the last checkpoint stands.
    """

    def __init__(self, writers: Communicator, lease: Lease, driver: str) -> None:
        self._writers, self._lease, self._driver = writers, lease, driver

    def create(self, path: Path, description: Description) -> RunIndex:
        """A run file without a step."""
        ledger = RunIndex(path, (path,), Header(0, secrets.token_hex(8), ""), description, {})
        ledger = self._writers.broadcast(ledger)
        self._on_root(path, lambda: shutil.rmtree(journal_of(path), ignore_errors=True))
        self._write(ledger, path, Contents(ledger.header, description, {}, {}), ())
        return ledger

    def tidy(self, ledger: RunIndex) -> RunIndex:
        """Before a resume: drop what a killed job left half done, and mend a damaged run file."""

        def sweep() -> None:
            for file in journal_of(ledger.path).glob("*"):
                too_late = file.stem.isdecimal() and int(file.stem) > ledger.header.checkpoint
                if too_late or file.name.startswith("."):
                    file.unlink(missing_ok=True)

        self._on_root(ledger.path, sweep)
        return ledger if ledger.files[0] == ledger.path else self.fold(ledger)

    def append(self, ledger: RunIndex, own: Mapping[Key, Table]) -> RunIndex:
        """The next checkpoint, from the rows that each writer has."""
        own_parts = {
            key: Part(
                len(rows),
                layout.crc32(rows, layout.crc32_before(key, ledger.parts)),
                layout.row_type(rows),
            )
            for key, rows in own.items()
        }
        parts = {k: part for each in self._writers.allgather(own_parts) for k, part in each.items()}
        token = self._writers.broadcast(secrets.token_hex(8))
        header = Header(ledger.header.checkpoint + 1, token, ledger.header.token)
        contents = Contents(header, ledger.description, parts, ledger.parts)
        blocks = [Block(key, 0, rows) for key, rows in own.items()]
        self._write(ledger, entry_of(ledger.path, header.checkpoint), contents, blocks)
        return ledger.with_entry(header, parts)

    def fold(self, ledger: RunIndex) -> RunIndex:
        """Bring the run file itself up to date."""
        path, header = ledger.path, ledger.header._replace(parent="")
        sharers = self._writers.size if self._driver == "mpio" else 1
        own = set(sorted({key[:2] for key in ledger.parts})[self._writers.rank :: sharers])
        blocks = _stored_blocks(ledger, own) if own and self._writers.rank < sharers else ()
        contents = Contents(header, ledger.description, ledger.parts, {})
        sound = ledger.files[0] == path
        keep_as = previous_of(path) if sound else path.with_name(f"{path.name}.damaged")
        self._write(ledger, path, contents, blocks, keep_as)

        def drop_older_entries() -> None:
            for file in set(journal_of(path).glob("[0-9]*.h5")) - set(ledger.files):
                file.unlink(missing_ok=True)

        self._on_root(path, drop_older_entries)
        return replace(ledger, files=(path,), header=header)

    def close(self, ledger: RunIndex) -> None:
        """Leave a finished run as one file."""
        if ledger.files != (ledger.path,):
            self.fold(ledger)
        self._on_root(ledger.path, lambda: shutil.rmtree(journal_of(ledger.path), True))

    def _write(
        self,
        ledger: RunIndex,
        target: Path,
        contents: Contents,
        blocks: Iterable[Block],
        keep_old_as: Path | None = None,
    ) -> None:
        folder = journal_of(ledger.path)
        # A name of its own, since ranks of a killed job may still be writing to theirs.
        temporary = self._writers.broadcast(folder / f".{secrets.token_hex(8)}")

        def commit() -> None:
            if keep_old_as:
                _link_or_copy(target, keep_old_as)
                with suppress(OSError):
                    shutil.copymode(target, temporary)
            atomic.commit(temporary, target)

        try:
            self._on_root(ledger.path, lambda: folder.mkdir(exist_ok=True))
            try:
                drivers.write(temporary, contents, blocks, self._writers, self._driver)
            except SharedError as error:
                raise _failure(ledger.path, error, self._driver) from None
            self._on_root(ledger.path, commit)
        finally:
            if self._writers.rank == 0:
                with suppress(OSError):
                    temporary.unlink()

    def _on_root(self, path: Path, change: Callable[[], None]) -> None:
        def with_lease() -> None:
            try:
                self._lease.check()
                change()
            except OSError as error:
                raise _failure(path, error.strerror or error) from None

        self._writers.on_root(with_lease)


def _failure(path: Path, cause: object, driver: str = "serial") -> SharedError:
    hint = f" ({drivers.VARIABLE}=serial does without MPI-IO)" if driver == "mpio" else ""
    return SharedError(
        f"cannot write {path}: {cause}. The last checkpoint stands: mend that{hint}, then --resume"
    )


def _stored_blocks(ledger: RunIndex, chains: set[tuple[int, int]]) -> Iterator[Block]:
    """The rows of these chains, from all the ledger's files."""
    earlier: Parts = {}
    for file in ledger.files:
        try:
            with layout.opened(file) as checkpoint:
                for key, part in checkpoint.parts.items():
                    grows = key.table in GROWING
                    if key[:2] in chains and (grows or part == ledger.parts[key]):
                        offset = earlier[key].rows if grows and key in earlier else 0
                        for rows in checkpoint.blocks(key, earlier):
                            yield Block(key, offset, rows)
                            offset += len(rows)
                earlier = joined(earlier, checkpoint.parts)
        except DamageError as error:
            raise DamageError(f"{file} is damaged ({error})") from None
    if earlier != ledger.parts:
        raise DamageError("another program has replaced one of its files")


def _link_or_copy(source: Path, target: Path) -> None:
    with atomic.replacing(target) as temporary:
        try:
            temporary.hardlink_to(source)
        except OSError:
            shutil.copyfile(source, temporary)
