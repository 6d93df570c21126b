"""For each run or transition: whether a job is alive, the age of its checkpoint, and what is left.

The steps and errors are those of the last checkpoint. The exit code is 2 if a file is unreadable.
"""

import time
from pathlib import Path
from typing import Any

from hpcsubset.cli.output import BAD_INPUT
from hpcsubset.errors import InputError
from hpcsubset.inputs.options import Given
from hpcsubset.phase_diagram.logbook import Logbook, folder_of
from hpcsubset.phase_diagram.settings import RUN_FILE
from hpcsubset.progress import note
from hpcsubset.runs.cost import estimated_step
from hpcsubset.runs.targets import TargetReport, reports
from hpcsubset.storage.lease import SILENCE, Holder, Lease
from hpcsubset.storage.runs.recovery import RunIndex, recover
from hpcsubset.text import print_json, span, table

Entry = dict[str, Any]  # one file's, as in the JSON

_TARGETS_SHOWN = 5  # per file
_MOST_BYTES_CHECKED = 2**30
_PATIENCE = 60.0  # seconds by which a checkpoint may be late, besides the work that delays it
_SLOWEST_MACHINE = 10  # over the one of the cost model
_SECONDS_PER_BYTE = 1e-7  # to test a history's errors or to copy it, on a slow disk
_LONGEST_PILOT = 3600.0  # seconds


def execute(given: Given) -> int:
    found = [_status(path) for path in given["files"]]
    if given.get("json"):
        print_json([each | {"targets": [t.summary() for t in each["targets"]]} for each in found])
    elif readable := [each for each in found if each["state"] != "unreadable"]:
        header = ("file", "state", "steps", "checkpoint", "time left", "job")
        first, *lines = table([header, *map(_row, readable)]).splitlines()
        print(first)
        for line, each in zip(lines, readable, strict=True):
            print("\n    ".join([line, *_target_lines(each["targets"])]))
    for each in found:
        for text in each["notes"]:
            note(f"{'error' if each['state'] == 'unreadable' else 'warning'}: {text}")
    return BAD_INPUT if any(each["state"] == "unreadable" for each in found) else 0


def _status(path: Path) -> Entry:
    status: Entry = {"file": str(path), "alive": False, "host": None, "process": None}
    status |= {"finished": False, "steps_done": None, "steps": None, "checkpoint_age": None}
    status |= {"seconds_left": None, "is_lower_bound": False, "targets": [], "notes": []}
    folder = folder_of(path)
    leased, file = (folder.record, path / RUN_FILE) if folder.is_begun else (path, path)
    try:
        # The lease is read first, so that a job which ends meanwhile is not taken for stopped.
        if holder := Lease(leased).holder():
            status |= {"alive": holder.is_certain, "host": holder.host, "process": holder.process}
        logbook = Logbook.load(path)
        is_early = (holder or logbook) and not file.exists()
        index = None if is_early else _checked_index(file, status["notes"])
    except InputError as error:
        return status | {"state": "unreadable", "notes": [str(error)]}
    if index:
        status |= _progress(index)
    if logbook:
        status |= _progress_of_transition(logbook, index, status["steps_done"] or 0)
    state, cause = _state(holder, index, status["finished"])
    if state == "finished" and index and index.files != (index.path,):
        cause = "its last steps are only in the journal beside it: a resume puts them into the file"
    if cause:
        status["notes"].append(f"{path}: {cause}")
    if state == "stalled":
        status["seconds_left"] = None
    elif state == "running" and status["seconds_left"]:
        status["seconds_left"] = max(0.0, status["seconds_left"] - status["checkpoint_age"])
    return status | {"state": state}


def _checked_index(path: Path, notes: list[str]) -> RunIndex:
    """A resume reads every row, and falls back to an earlier checkpoint if one is damaged."""
    index = recover(path, lambda key: False)[0]
    if _size(index) <= _MOST_BYTES_CHECKED:
        index = recover(path, lambda key: False, check_all=True)[0]
    else:
        notes.append(f"{path} is too large to check its rows here: a resume may find damage")
    notes += index.damage
    if waiting := len(index.description.waiting):
        points = len(index.description.points)
        notes.append(f"{path}: auto has yet to choose the subsets of {waiting} of {points} points")
    return index


def _progress(index: RunIndex) -> Entry:
    standings, targets = index.standings(), reports(index)
    finished = all(each.is_finished for each in standings)
    is_held = any(not (each.trusted or standings[each.point].is_finished) for each in targets)
    return {
        "finished": finished,
        "steps_done": sum(sum(each.lengths) for each in standings),
        "steps": sum(max(n, each.expected_steps) for each in standings for n in each.lengths),
        "checkpoint_age": _age(index),
        "seconds_left": 0.0 if finished else index.status.seconds_left,
        "is_lower_bound": is_held,
        "targets": targets,
    }


def _progress_of_transition(logbook: Logbook, index: RunIndex | None, done: int) -> Entry:
    """The run file knows only the present round."""
    steps, pace = max(logbook.expected_steps, done), index and index.status.steps_per_second
    return {
        "finished": logbook.finished,
        "steps": steps,
        "seconds_left": 0.0 if logbook.finished else (steps - done) / pace if pace else None,
        "is_lower_bound": logbook.is_lower_bound,
        "targets": logbook.reports,
    }


def _state(holder: Holder | None, index: RunIndex | None, is_finished: bool) -> tuple[str, str]:
    """And its cause, where that is not plain."""
    if holder is None or (is_finished and not holder.is_certain):
        return "finished" if is_finished else "stopped", ""
    job = f"process {holder.process} on {holder.host}"
    if not holder.is_certain:
        when = f"{span(abs(holder.silence))} {'ago' if holder.silence > 0 else 'in the future'}"
        return "unknown", (
            f"cannot tell whether {job} lives: its last heartbeat was {when}, so it is dead or "
            "frozen, or the clocks differ. A resume finds out"
        )
    fix = "end it, and resume"
    if holder.silence > SILENCE:
        return "stalled", f"{job} has been frozen for {span(holder.silence)}: continue it, or {fix}"
    is_starting = index is None or bool(index.description.waiting)
    # A job that has just resumed is not to blame for the age of the checkpoint.
    ages = (holder.age, _age(index) if index else None)
    waited = min((age for age in ages if age is not None), default=0.0)
    if waited > (_LONGEST_PILOT if index is None or is_starting else _longest_wait(index)):
        return "stalled", f"{job} lives, but has written no checkpoint for {span(waited)}: {fix}"
    return "starting" if is_starting else "running", ""


def _longest_wait(index: RunIndex) -> float:
    """Between two checkpoints of a sound job. The serial part of a step does not give way."""
    run = index.description
    serial = max(estimated_step(point).serial for point in run.settled)
    delay = _SLOWEST_MACHINE * serial + _SECONDS_PER_BYTE * _size(index)
    return run.checkpoint_every + delay + _PATIENCE


def _size(index: RunIndex) -> int:
    return sum(part.bytes for part in index.parts.values())


def _age(index: RunIndex) -> float:
    return max(0.0, time.time() - (index.status.written or index.path.stat().st_mtime))


def _row(status: Entry) -> tuple[str, ...]:
    done, age, left = status["steps_done"], status["checkpoint_age"], status["seconds_left"]
    bound = "at least " if status["is_lower_bound"] else ""
    return (
        status["file"],
        status["state"],
        "" if done is None else f"{done} of {bound}{status['steps']}",
        "" if age is None else f"{span(age)} ago",
        "" if status["finished"] else "unknown" if left is None else bound + span(left),
        f"process {status['process']} on {status['host']}" if status["host"] else "",
    )


def _target_lines(targets: list[TargetReport]) -> list[str]:
    """Of a large scan, only the missed targets that are held back or furthest away."""
    lines = []
    if len(targets) > _TARGETS_SHOWN:
        missed = [each for each in targets if not each.reached]
        lines.append(f"{len(targets) - len(missed)} of {len(targets)} target errors are reached")
        missed.sort(key=lambda each: (not each.steps, each.trusted, -each.excess))
        targets = missed[:_TARGETS_SHOWN]
    for each in targets:
        steps = f", {each.steps} steps" if each.steps else ""
        lines.append(f"{each.where}{steps}: {each}")
    return lines
