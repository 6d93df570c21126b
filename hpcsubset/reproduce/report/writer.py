"""Write the data files, the figures and report.md."""

import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from hpcsubset.display.spreadsheet import csv_text
from hpcsubset.errors import checkpointing
from hpcsubset.parallel.world import world
from hpcsubset.reproduce import paper, plan
from hpcsubset.reproduce.folder import REPORT, RESULTS, Logbook
from hpcsubset.reproduce.report.density import density_section, strips_section
from hpcsubset.reproduce.report.gauge_action import coupling_section, gauge_action_section
from hpcsubset.reproduce.report.searches import conjecture_section, positivity_section
from hpcsubset.reproduce.report.section import Findings, Section, markdown_table
from hpcsubset.reproduce.report.table import table_section
from hpcsubset.search.result import SearchResult
from hpcsubset.storage.files import write_atomically
from hpcsubset.version import VERSION

_SECTIONS = {
    "table": (table_section,),
    "density": (density_section,),
    "gauge-action": (gauge_action_section,),
    "positivity": (positivity_section,),
    "beyond": (strips_section, coupling_section, conjecture_section),
}


def write(
    output: Path, logbook: Logbook, parts: Sequence[str], searches: Mapping[str, SearchResult]
) -> dict[str, Any]:
    """Collective: the ranks share the sections. Returns what results.json holds."""
    ranks, findings = world(), Findings(output, searches)
    makers = list(enumerate(chain.from_iterable(_SECTIONS[part] for part in parts)))

    def make_own() -> list[tuple[int, Section]]:
        own = makers[ranks.rank :: ranks.size]
        with checkpointing(output):
            return [(place, make(findings, output / "figures")) for place, make in own]

    sections = [section for _, section in sorted(chain.from_iterable(ranks.on_each(make_own)))]
    data = {name: rows for section in sections for name, rows in section.data.items()}
    results = {
        "version": VERSION,
        "preset": logbook.preset,
        "seed": logbook.seed,
        "parts": list(parts),
        "verdicts": {section.title: section.verdict for section in sections},
        "data": data,
    }

    def save() -> None:
        with checkpointing(output):
            (output / "data").mkdir(exist_ok=True)
            write_atomically(output / RESULTS, json.dumps(results, indent=1, allow_nan=False))
            for name, rows in data.items():
                write_atomically(output / "data" / f"{name}.csv", csv_text(rows))
            write_atomically(output / REPORT, "\n\n".join(_report(logbook, parts, sections)) + "\n")

    ranks.on_root(save)
    return results


def _report(logbook: Logbook, parts: Sequence[str], sections: list[Section]) -> Iterator[str]:
    yield "# Centre subsets: the paper's results, measured again"
    yield (
        f"By hpcsubset {VERSION}, with the preset `{logbook.preset}` and the seed {logbook.seed}. "
        f"The paper's values are from {paper.SOURCE}."
    )
    if logbook.preset == "quick":
        yield "This preset tests the installation. It has too few samples for reliable errors."
    yield "\n".join(f"- **{section.title}.** {section.verdict}" for section in sections)
    if absent := [part for part in plan.PARTS if part not in parts]:
        yield f"Parts not run yet: {', '.join(absent)}."
    for section in sections:
        yield f"## {section.title}"
        yield from section.blocks
        yield from _data_notes(section)
    yield "## Time"
    yield markdown_table(("part", "seconds", "core-seconds"), _times(logbook, parts))


def _data_notes(section: Section) -> Iterator[str]:
    for name, rows in section.data.items():
        text = f"The numbers are in `data/{name}.csv`."
        if warned := sum(bool(row.get("warnings")) for row in rows):
            text += f" The analysis has a warning in {warned} of its {len(rows)} rows."
        yield text


def _times(logbook: Logbook, parts: Sequence[str]) -> Iterator[tuple[object, ...]]:
    for part in parts:
        entries = [logbook.tasks[task.name] for task in plan.tasks(part, logbook.preset)]
        seconds = sum(entry.seconds for entry in entries)
        yield part, round(seconds), round(sum(entry.core_seconds for entry in entries))
