"""A search's folder, as rank 0 keeps it: the checkpoint, and the worst field for `weight`."""

import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.parallel.world import SharedError
from hpcsubset.search.result import FIELD, SearchResult
from hpcsubset.search.settings import SearchSettings
from hpcsubset.search.state import CHECKPOINT, SearchState
from hpcsubset.storage.atomic import replacing, write_atomically
from hpcsubset.storage.gauge.link_files import physics_path
from hpcsubset.storage.lease import Lease

Progress = Callable[[float, int], None]


def stored_settings(output: Path) -> SearchSettings | None:
    stored = SearchState.load(output)
    return stored and SearchSettings.from_parameters(stored[1], output)


def prepare(settings: SearchSettings) -> None:
    """Make the folder, unless the search would be refused."""
    read_ledger(settings)
    try:
        settings.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {settings.output}: {error.strerror}: choose another output"
        ) from None


def read_ledger(settings: SearchSettings) -> SearchState:
    """The one to go on from, which is empty in a new search."""
    folder = settings.output
    if stored := SearchState.load(folder):
        if not settings.resume:
            raise InputError(f"{folder} holds a search: add --resume, or choose another output")
        settings.check_continues(stored[1])
        return stored[0]
    for path in (folder / FIELD, physics_path(folder / FIELD)):
        if path.exists():
            raise InputError(f"{path} exists, without a {CHECKPOINT}: choose another output")
    return SearchState()


class Keeper:
    """The `Chair` of the meetings. Only rank 0 uses one."""

    def __init__(
        self, settings: SearchSettings, ledger: SearchState, lease: Lease, progress: Progress | None
    ) -> None:
        self.ledger = ledger
        self._settings, self._lease, self._progress = settings, lease, progress
        self._written = time.monotonic()
        self._failure: SharedError | None = None
        self._done_before = 0

    def begin_stage(self) -> None:
        """Count what the ledger holds, where a converged start stands for all its evaluations."""
        limit = self._settings.evaluations
        left = [descent.evaluations_left(limit) for descent in self.ledger.descents.values()]
        self._done_before = len(self.ledger.draws) + limit * len(left) - sum(left)

    def hear(self, evaluations: int) -> bool:
        settings = self._settings
        if self._progress:
            total = settings.fields + settings.starts * settings.evaluations
            self._progress(self._done_before + evaluations, total)
        return time.monotonic() - self._written >= settings.checkpoint_every

    def record(self, news: Sequence[SearchState]) -> bool:
        for each in news:
            self.ledger.take_in(each)
        try:
            self._lease.check()
            self.ledger.save(self._settings.output, self._settings.parameters())
            self._export()
        except SharedError as error:
            self._failure = error
        except OSError as error:
            self._failure = SharedError(
                f"cannot write to {self._settings.output}: {error.strerror}: "
                "mend that, and --resume from the last checkpoint"
            )
        self._written = time.monotonic()
        return self._failure is None

    def current_ledger(self) -> SearchState:
        """Raises what a write has met."""
        if self._failure:
            raise self._failure
        return self.ledger

    def _export(self) -> None:
        if self.ledger.worst():
            result = SearchResult(self._settings, self.ledger)
            with replacing(result.field) as temporary:
                np.save(temporary, result.worst.links)
            write_atomically(physics_path(result.field), json.dumps(result.model.parameters()))
