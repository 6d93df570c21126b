"""Time the engines, the ranks and the sampler on this machine, side by side in one run.

It takes about six minutes. Give it idle cores, and as many ranks as you want to see it scale to.
"""

import json
import os
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

from hpcsubset.bench import suite
from hpcsubset.bench.tables import tables
from hpcsubset.cli.flags import add_json_flag, typed
from hpcsubset.cli.output import note, print_json, table
from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.paths import writable_folder, writing
from hpcsubset.parallel.world import world
from hpcsubset.storage.atomic import write_atomically

_EFFORTS = (0.001, 100.0)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--parts",
        type=typed(_parts, "parts"),
        default=suite.PARTS,
        help=f"some of {','.join(suite.PARTS)} (default: all)",
    )
    parser.add_argument(
        "--effort",
        type=typed(_effort, "effort"),
        default=1.0,
        help="scales the time spent: 0.1 for a first look, 3 for less noise (default: 1)",
    )
    parser.add_argument("--plot", metavar="DIR", help="write bench.png, .pdf and .json there")
    add_json_flag(parser)


def execute(arguments: Namespace) -> int:
    folder = world().on_root(lambda: _checked_places(arguments))
    results = suite.measure(
        world(), arguments.parts, arguments.effort, lambda part: note(f"measuring: {part}")
    )
    if arguments.json:
        print_json(asdict(results))
    else:
        print(", ".join(f"{name} {value}" for name, value in results.machine.items()))
        for title, rows in tables(results):
            print(f"\n{title}\n{table(rows)}")
    if folder:
        world().on_root(lambda: _save(results, folder))
    return 0


def _checked_places(arguments: Namespace) -> Path | None:
    if "scaling" in arguments.parts and not os.access(Path.cwd(), os.W_OK):
        raise InputError(
            f"the part scaling writes scratch runs here: start it outside {Path.cwd()}"
        )
    return None if arguments.plot is None else writable_folder("plot", arguments.plot)


def _save(results: suite.Results, folder: Path) -> None:
    from hpcsubset.bench import plot  # matplotlib is slow to load

    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / "bench.json", json.dumps(asdict(results), indent=2))
        plot.draw(results, folder / "bench")


def _parts(name: str, value: object) -> list[str]:
    return [values.word(name, part, suite.PARTS) for part in values.text(value).split(",")]


def _effort(name: str, value: object) -> float:
    effort, (least, most) = values.real(name, value), _EFFORTS
    if not least <= effort <= most:
        raise InputError(f"{name} must be from {least:g} to {most:g}, not {effort:g}")
    return effort
