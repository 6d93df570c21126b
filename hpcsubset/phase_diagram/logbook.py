"""A transition's folder, and the logbook in it. docs/internals/run-file.md has its format.

All samples and the plan of the present round are in the run file. The logbook has what was asked
for, and how each scan stood when that round was planned.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from hpcsubset.errors import InputError
from hpcsubset.inputs.options import Given, read_keys
from hpcsubset.phase_diagram.settings import RUN_FILE, Settings, make_settings
from hpcsubset.runs.targets import TargetReport
from hpcsubset.storage.folders import Folder

DEFAULT_OUTPUT = Path("transition")

_FORMAT = 1
_REPORT_KEYS = {
    **{"point": int, "observable": str, "target": float, "relative": bool},
    **{"trusted": bool, "reached": bool, "remark": str, "steps": int, "place": str},
}


def folder_of(output: Path) -> Folder:
    return Folder(output, "transition.json", "transition")


class Entry(NamedTuple):
    """One scan in beta."""

    scan: str  # its label
    report: TargetReport
    expected_steps: int  # in the end, over all its runs; a lower bound unless the report is trusted
    promised_steps: int | None  # at which an earlier round has predicted that it meets its target


@dataclass(frozen=True)
class Logbook:
    request: dict[str, Any]  # `Settings.stored`
    ranks: int  # for which the round was planned
    entries: tuple[Entry, ...] = ()
    finished: bool = False

    @classmethod
    def load(cls, output: Path) -> Self | None:
        fix = "remove it and resume with the first command, which loses no samples"
        return folder_of(output).read(cls._parsed, fix)

    @classmethod
    def _parsed(cls, given: Any) -> Self:
        def entry(each: Any) -> Entry:
            numbers = {n: None if each[n] is None else float(each[n]) for n in ("value", "error")}
            report: dict[str, Any] = {
                key: kind(each[key]) for key, kind in _REPORT_KEYS.items()
            } | numbers
            promised = each["promised_steps"] and int(each["promised_steps"])
            return Entry(
                each["scan"], TargetReport(**report), int(each["expected_steps"]), promised
            )

        if given["format"] != _FORMAT:
            raise ValueError
        entries = tuple(map(entry, given["scans"]))
        logbook = cls(given["request"], int(given["ranks"]), entries, bool(given["finished"]))
        if not logbook.given().keys() >= {"lattice", "mass", "mu", "seed"}:
            raise KeyError
        return logbook

    def save(self, output: Path) -> None:
        scans = [
            {"scan": each.scan}
            | {key: getattr(each.report, key) for key in (*_REPORT_KEYS, "value", "error")}
            | {"expected_steps": each.expected_steps, "promised_steps": each.promised_steps}
            for each in self.entries
        ]
        head = {"format": _FORMAT, "request": self.request, "ranks": self.ranks}
        folder_of(output).write(head | {"finished": self.finished, "scans": scans})

    def given(self) -> Given:
        return read_keys("transition", self.request.items())

    @property
    def reports(self) -> list[TargetReport]:
        return [each.report for each in self.entries]

    @property
    def is_lower_bound(self) -> bool:
        return not (self.finished or all(each.trusted for each in self.reports))

    @property
    def expected_steps(self) -> int:
        return sum(each.expected_steps for each in self.entries)


def settings_for(given: Given, *, ignore_output: bool = False) -> tuple[Settings, Logbook | None]:
    """And the logbook of the folder that they continue. Changes no file."""
    output = given.get("output", DEFAULT_OUTPUT)
    if ignore_output:
        return make_settings(output, given, None), None
    folder, logbook = folder_of(output), Logbook.load(output)
    folder.require_resume(given.get("resume", False))
    if logbook is None:
        # A run file of our name is ours only if the user says so: its logbook may have been lost.
        is_ours = given.get("resume") and {file.name for file in output.glob("*.h5")} == {RUN_FILE}
        folder.require_free("reproduce.json", "checkpoint.npz", *(() if is_ours else ["*.h5"]))
    if output.suffix == ".h5":
        raise InputError(f"the output of a transition is a folder: name one, such as {output.stem}")
    return make_settings(output, given, logbook.given() if logbook else None), logbook
