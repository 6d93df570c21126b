"""The folder of a job that can be resumed. One file in it, its record, says whose it is."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from hpcsubset.errors import InputError, checkpointing, writing
from hpcsubset.parallel.world import Communicator
from hpcsubset.storage.files import (
    LimitError,
    check_size,
    open_regular,
    parse_json,
    size_of,
    write_atomically,
)
from hpcsubset.storage.lease import Lease, leased

T = TypeVar("T")

MAX_RECORD_BYTES = 2**20

_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError)


class Folder(NamedTuple):
    path: Path
    record_name: str
    work: str  # what messages call the job, such as "search"

    @property
    def record(self) -> Path:
        return self.path / self.record_name

    @property
    def is_begun(self) -> bool:
        return os.path.lexists(self.record)

    def require_resume(self, resume: bool) -> None:
        if self.is_begun and not resume:
            raise InputError(
                f"{self.path} holds a {self.work}: add --resume, or choose another output"
            )

    def require_free(self, *patterns: str) -> None:
        """Before a new job, which must not replace such files or be mixed up with them."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(
                f"the output must be a folder, but {self.path} is not: choose another name"
            )
        for file in (file for pattern in patterns for file in self.path.glob(pattern)):
            raise InputError(f"{file} exists and belongs to no {self.work}: choose another output")

    @contextmanager
    def claimed(self, ranks: Communicator, check: Callable[[], object]) -> Iterator[Lease]:
        """Collective: make the folder and lease it, unless `check` refuses the job on rank 0.

        Another job may have changed the folder meanwhile, so read it again inside the block.
        """

        def make() -> None:
            check()
            with writing(self.path):
                self.path.mkdir(parents=True, exist_ok=True)

        ranks.on_root(make)
        with leased(self.record, ranks) as lease:
            yield lease

    def read(self, parse: Callable[[Any], T], fix: str) -> T | None:
        """What `parse` makes of a record in JSON, or None if there is none."""
        if not self.is_begun:
            return None
        try:
            with open_regular(self.record) as file:
                check_size(size_of(file), MAX_RECORD_BYTES)
                return parse(parse_json(file.read()))
        except _DAMAGE as error:
            cause = f" ({error})" if isinstance(error, LimitError) else ""
            raise InputError(
                f"cannot read {self.record}{cause}: {fix}, or choose another output"
            ) from None

    def write(self, document: object) -> None:
        """A record in JSON. For the holder of the lease."""
        with checkpointing(self.path):
            text = f"{json.dumps(document, indent=2)}\n"
            write_atomically(self.record, text, is_new=not self.is_begun)
