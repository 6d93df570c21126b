"""A search's folder, as rank 0 keeps it: the checkpoint, and the worst field for `weight`."""

import json
from pathlib import Path

import numpy as np

from hpcsubset.errors import checkpointing, writing
from hpcsubset.search.result import FIELD, SearchResult
from hpcsubset.search.settings import SearchSettings
from hpcsubset.search.state import CHECKPOINT, SearchState
from hpcsubset.storage.files import replacing, write_atomically
from hpcsubset.storage.folders import Folder
from hpcsubset.storage.gauge.link_files import physics_path
from hpcsubset.storage.lease import Lease


def stored_settings(output: Path) -> SearchSettings | None:
    stored = SearchState.load(output)
    return stored and SearchSettings.from_parameters(stored[1], output)


def folder_of(settings: SearchSettings) -> Folder:
    return Folder(settings.output, CHECKPOINT, "search")


def open_state(settings: SearchSettings) -> SearchState:
    """The one to go on from. A new search takes its name at once, with an empty one."""
    if (state := stored_state(settings)) is None:
        with writing(settings.output):
            (state := SearchState()).save(settings.output, settings.parameters(), is_new=True)
    return state


def stored_state(settings: SearchSettings) -> SearchState | None:
    """Refuses a search that cannot go into this folder."""
    folder = folder_of(settings)
    if stored := SearchState.load(folder.path):
        folder.require_resume(settings.resume)
        settings.check_continues(stored[1])
        return stored[0]
    folder.require_free(FIELD, physics_path(Path(FIELD)).name)
    return None


def write_checkpoint(settings: SearchSettings, state: SearchState, lease: Lease) -> None:
    with checkpointing(settings.output):
        lease.check()
        state.save(settings.output, settings.parameters())
        if state.worst():
            result = SearchResult(settings, state)
            with replacing(result.field) as temporary:
                np.save(temporary, result.worst.links)
            write_atomically(physics_path(result.field), json.dumps(result.model.parameters()))
