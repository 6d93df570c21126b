"""For each run file: whether a job is alive, the age of its checkpoint, and the work that is left.

The steps and errors are those of the last checkpoint. The exit code is 2 if a file is unreadable.
"""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpcsubset.cli.output import BAD_INPUT, note, print_json, span
from hpcsubset.errors import InputError
from hpcsubset.inputs.options import Given
from hpcsubset.runs.targets import reports
from hpcsubset.storage.lease import Lease
from hpcsubset.storage.runs.recovery import RunIndex, recover
from hpcsubset.text import table

Entry = dict[str, Any]  # one file's, as in the JSON

_TARGETS_SHOWN = 5  # per file


def execute(given: Given) -> int:
    found = [_status(path) for path in given["files"]]
    if given.get("json"):
        print_json([each | {"targets": list(map(asdict, each["targets"]))} for each in found])
    elif readable := [each for each in found if each["state"] != "unreadable"]:
        header = ("file", "state", "steps", "checkpoint", "time left", "job")
        first, *lines = table([header, *map(_row, readable)]).splitlines()
        print(first)
        for line, each in zip(lines, readable, strict=True):
            print("\n    ".join([line, *_target_lines(each)]))
    for each in found:
        for text in each["notes"]:
            note(f"{'error' if each['state'] == 'unreadable' else 'warning'}: {text}")
    return BAD_INPUT if any(each["state"] == "unreadable" for each in found) else 0


def _status(path: Path) -> Entry:
    """The lease is read first, so that a job which ends meanwhile is not taken for stopped."""
    host, process = (holder := Lease(path).living_holder()) or (None, None)
    status: Entry = {"file": str(path), "alive": bool(holder), "host": host, "process": process}
    status |= {"finished": False, "steps_done": None, "steps": None, "checkpoint_age": None}
    status |= {"seconds_left": None, "targets": [], "notes": []}
    if holder and not path.exists():
        return status | {"state": "starting"}
    try:
        status |= _progress(recover(path, lambda key: False)[0], is_alive=bool(holder))
    except InputError as error:
        return status | {"state": "unreadable", "notes": [str(error)]}
    state = "running" if holder else "finished" if status["finished"] else "stopped"
    return status | {"state": state}


def _progress(index: RunIndex, *, is_alive: bool) -> Entry:
    points, finished = index.description.points, not index.unfinished()
    age = max(0.0, time.time() - (index.status.written or index.path.stat().st_mtime))
    left = 0.0 if finished else index.status.seconds_left
    return {
        "finished": finished,
        "steps_done": sum(map(index.steps_done, index.description.chain_keys())),
        "steps": sum(index.expected_steps(n) * point.chains for n, point in enumerate(points)),
        "checkpoint_age": age,
        "seconds_left": max(0.0, left - age) if left and is_alive else left,
        "targets": reports(index),
        "notes": list(index.damage),
    }


def _row(status: Entry) -> tuple[str, ...]:
    done, age, left = status["steps_done"], status["checkpoint_age"], status["seconds_left"]
    return (
        status["file"],
        status["state"],
        "" if done is None else f"{done} of {status['steps']}",
        "" if age is None else f"{span(age)} ago",
        "" if status["finished"] else "unknown" if left is None else span(left),
        f"process {status['process']} on {status['host']}" if status["alive"] else "",
    )


def _target_lines(status: Entry) -> list[str]:
    """Of a large scan, only some of the targets that are not reached."""
    targets, lines = status["targets"], []
    if len(targets) > _TARGETS_SHOWN:
        missed = [each for each in targets if not each.reached]
        lines.append(f"{len(targets) - len(missed)} of {len(targets)} target errors are reached")
        targets = missed[:_TARGETS_SHOWN]
    return lines + [f"point {each.point}: {each}" for each in targets]
