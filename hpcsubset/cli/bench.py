"""Time the engines, the ranks and the sampler on this machine, side by side in one run.

It takes a quarter of an hour. Give it idle cores, and as many ranks as you want to see it scale to.
"""

import json
import os
from dataclasses import asdict
from pathlib import Path

from hpcsubset.analysis.libraries import load_with_matplotlib
from hpcsubset.bench import suite
from hpcsubset.bench.tables import tables
from hpcsubset.errors import InputError, writing
from hpcsubset.inputs import values
from hpcsubset.inputs.options import Given
from hpcsubset.parallel.world import world
from hpcsubset.progress import note
from hpcsubset.storage.files import write_atomically
from hpcsubset.text import print_json, table


def execute(given: Given) -> int:
    parts = [values.word("part", part, suite.PARTS) for part in given.get("parts", suite.PARTS)]
    folder = world().on_root(lambda: _checked_places(parts, given.get("plot")))
    results = suite.measure(
        world(), parts, given.get("effort", 1.0), lambda part: note(f"measuring: {part}")
    )
    if given.get("json"):
        print_json(asdict(results))
    else:
        print(", ".join(f"{name} {value}" for name, value in results.machine.items()))
        for title, rows in tables(results):
            print(f"\n{title}\n{table(rows)}")
    if folder:
        world().on_root(lambda: _save(results, folder))
    return 0


def _checked_places(parts: list[str], plot: Path | None) -> Path | None:
    if "scaling" in parts and not os.access(Path.cwd(), os.W_OK):
        raise InputError(
            f"the part scaling writes scratch runs here: start it outside {Path.cwd()}"
        )
    return plot and values.writable_folder("plot", plot)


def _save(results: suite.Results, folder: Path) -> None:
    plot = load_with_matplotlib("hpcsubset.bench.plot")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / "bench.json", json.dumps(asdict(results), indent=2))
        plot.draw(results, folder / "bench")
