"""Find a run's last sound checkpoint: the run file, and the journal entries that continue it."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.memory import shortage
from hpcsubset.storage.runs import layout
from hpcsubset.storage.runs.description import ChainKey, Description
from hpcsubset.storage.runs.layout import (
    GROWING,
    HISTORY,
    DamageError,
    Header,
    Key,
    Part,
    Parts,
    Table,
)
from hpcsubset.storage.runs.status import Standing, Status

KeyFilter = Callable[[Key], bool]


def journal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.journal")


def entry_of(path: Path, checkpoint: int) -> Path:
    return journal_of(path) / f"{checkpoint}.h5"


def previous_of(path: Path) -> Path:
    return journal_of(path) / "previous.h5"


@dataclass(frozen=True)
class RunIndex:
    """A run as of one checkpoint: how much it holds and in which files, but not the rows."""

    path: Path  # of the run file, without symbolic links
    files: tuple[Path, ...]  # a run file, then journal entries
    header: Header  # of the last of these
    description: Description
    parts: Parts  # as they would be in a single file
    status: Status
    damage: tuple[str, ...] = ()  # what was passed over

    def rows(self, key: Key) -> int:
        return self.parts[key].rows if key in self.parts else 0

    def steps_done(self, chain: ChainKey) -> int:
        return self.rows(Key(*chain, HISTORY))

    def standing(self, number: int) -> Standing:
        point = self.description.points[number]
        lengths = [self.steps_done((number, chain)) for chain in range(point.chains)]
        return Standing.of(point, lengths, self.status.tests.get(number))

    def standings(self) -> list[Standing]:
        return [self.standing(number) for number in range(len(self.description.points))]

    def unfinished(self) -> list[ChainKey]:
        return [(n, chain) for n, each in enumerate(self.standings()) for chain in each.unfinished]

    def with_entry(self, header: Header, parts: Parts) -> "RunIndex":
        files = (*self.files, entry_of(self.path, header.checkpoint))
        return replace(self, files=files, header=header, parts=joined(self.parts, parts))


def joined(earlier: Parts, later: Parts) -> dict[Key, Part]:
    parts = {**earlier, **later}
    for key, part in later.items():
        if key.table in GROWING and key in earlier:
            parts[key] = part._replace(rows=earlier[key].rows + part.rows)
    return parts


def recover(
    path: Path, keep: KeyFilter, steps: slice | None = None, *, check_all: bool = False
) -> tuple[RunIndex, dict[Key, Table]]:
    """The last checkpoint whose parts to `keep` are sound, and their rows. Changes no file.

    With `steps`, a history keeps only that range, which the caller has fitted to its memory.
    """
    if not path.is_file():
        raise InputError(
            f"cannot read {path}: {'not a' if path.exists() else 'there is no such'} file"
        )
    reading = _Reading(keep, steps, check_all)
    try:
        index = _read_run_file(path, reading)
        for number in count(index.header.checkpoint + 1):
            if (later := _read_entry(index, number, reading)) is None:
                break
            index = later
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
    notes = tuple(
        f"{cause}, so this falls back to checkpoint {index.header.checkpoint}"
        for cause in reading.damage
    )
    found = reading.blocks  # each is let go once it is joined, which halves the memory
    rows = {key: np.concatenate(blocks) for key in list(found) if (blocks := found.pop(key))}
    return replace(index, damage=notes), rows


class _Reading:
    def __init__(self, keep: KeyFilter, steps: slice | None, check_all: bool) -> None:
        self._keep, self._steps, self._check_all = keep, steps, check_all
        self.blocks: dict[Key, list[Table]] = {}
        self.damage: list[str] = []

    def take(self, checkpoint: layout.Checkpoint, earlier: Parts) -> None:
        """All that is wanted of a checkpoint or, if it is damaged, nothing."""
        kept = [part for key, part in checkpoint.parts.items() if self._keep(key)]
        size = sum(part.bytes for part in kept)
        cause = shortage(2 * size, "two copies of its rows", "take fewer points")
        if cause and self._steps is None:
            raise InputError(f"the run file {cause}")
        found = {}
        for key in checkpoint.parts:
            if self._keep(key):
                blocks = checkpoint.blocks(key, earlier)
                if self._steps and key.table == HISTORY:
                    blocks = _within(
                        self._steps, blocks, earlier[key].rows if key in earlier else 0
                    )
                found[key] = list(blocks)
            elif self._check_all:
                deque(checkpoint.blocks(key, earlier), maxlen=0)
        for key, rows in found.items():
            self.blocks[key] = self.blocks.get(key, []) + rows if key.table in GROWING else rows


def _within(steps: slice, blocks: Iterator[Table], first: int) -> Iterator[Table]:
    """Of consecutive blocks of rows, which begin with row number `first`."""
    for rows in blocks:
        yield rows[max(steps.start - first, 0) : max(steps.stop - first, 0)].copy()
        first += len(rows)


def _read_run_file(path: Path, reading: _Reading) -> RunIndex:
    real = path.resolve()
    for file, name in ((real, path), (previous_of(real), "the previous checkpoint")):
        try:
            with layout.opened(file) as checkpoint:
                if checkpoint.header.parent:
                    raise InputError(f"{path} is one entry of a journal: name the run file itself")
                description, status = checkpoint.description(), checkpoint.status()
                reading.take(checkpoint, {})
                return RunIndex(
                    real, (file,), checkpoint.header, description, checkpoint.parts, status
                )
        except DamageError as error:
            reading.damage.append(f"{name} is damaged ({error})")
            if not previous_of(real).exists():
                raise InputError(
                    f"{path} is damaged or not a run file ({error}), and has no previous "
                    "checkpoint: restore a copy, or name another file"
                ) from None
    raise InputError(f"{' and '.join(reading.damage)}: restore a copy, or name another file")


def _read_entry(index: RunIndex, number: int, reading: _Reading) -> RunIndex | None:
    """`index` with the next entry, or None if there is no sound one."""
    path = entry_of(index.path, number)
    try:
        with layout.opened(path) as entry:
            if entry.header.parent != index.header.token:
                return None  # left by another run of this name
            later = replace(index, description=entry.description(), status=entry.status())
            reading.take(entry, index.parts)
            return later.with_entry(entry.header, entry.parts)
    except DamageError as error:
        reading.damage.append(f"{path} is damaged ({error})")
    except FileNotFoundError:
        pass
    return None
