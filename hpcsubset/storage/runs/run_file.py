"""Read a run file, also while a job is writing it. Needs no MPI, and takes no lock."""

from collections.abc import Container
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, Reals
from hpcsubset.physics.subsets import Draw, Subset
from hpcsubset.sampling.ensembles import Ensemble
from hpcsubset.storage.runs.description import Description, Request
from hpcsubset.storage.runs.layout import HISTORY, SAVED_LINKS, STATE, Key, Table
from hpcsubset.storage.runs.recovery import recover


class Origin(NamedTuple):
    """Where a chain is stored, and how it was made."""

    file: str = ""
    number: int = 0  # among the chains of its point there
    seed: int = 0
    start: str = "hot"
    warmup: int = 0
    versions: tuple[str, ...] = ()  # the releases that have worked on the file

    @property
    def name(self) -> str:
        return f"chain {self.file}:{self.number}" if self.file else f"chain {self.number}"


@dataclass(frozen=True)
class ChainRecord:
    """One chain as of its last checkpoint."""

    stream: tuple[int, ...]  # seed, point and chain number: equal streams draw equal numbers
    subset: Subset  # its own: a merged point may have chains of several
    history: dict[str, Reals]  # a column for each measurement, with an entry per step
    links: Links | None = None  # None until the chain has started
    origin: Origin = field(default_factory=Origin)

    @property
    def steps(self) -> int:
        return len(self.history.get("sign", ()))


@dataclass(frozen=True)
class PointRecord:
    """What was planned at one parameter point, and what its chains have measured."""

    point: Request
    chains: tuple[ChainRecord, ...]

    @property
    def model(self) -> Model:
        return self.point.model

    @property
    def ensemble(self) -> Ensemble:
        return self.point.options.sampled

    @property
    def steps(self) -> int:
        """Those that all its chains have measured."""
        return sum(chain.steps for chain in self.chains)

    def parameters(self) -> dict[str, object]:
        return self.model.parameters() | {"ensemble": self.point.parameters()["ensemble"]}

    def without_first(self, steps: int) -> "PointRecord":
        """The same, without the first `steps` of each chain."""
        chains = (
            replace(chain, history={name: column[steps:] for name, column in chain.history.items()})
            for chain in self.chains
        )
        return replace(self, chains=tuple(chains))


@dataclass(frozen=True)
class RunRecord:
    points: tuple[PointRecord, ...]
    steps: int  # the most that any point is to reach
    finished: bool
    notes: tuple[str, ...] = ()  # for the user, such as that a damaged checkpoint was skipped


def read_run(
    path: str | PathLike[str], only: Container[int] | None = None, steps: slice | None = None
) -> RunRecord:
    """The histories and links as of the last sound checkpoint, of all points or `only` some.

    `steps` limits each history to that range. The steps of a point with target errors are
    those that it is expected to need.
    """

    def is_wanted(number: int) -> bool:
        return only is None or number in only

    index, tables = recover(
        Path(path), lambda key: key.table in (HISTORY, STATE) and is_wanted(key.point), steps
    )
    run = index.description
    versions = tuple(dict.fromkeys(job.versions["hpcsubset"] for job in run.jobs))

    def chain_record(number: int, chain: int) -> ChainRecord:
        columns = run.columns[number]
        rows = tables.pop(Key(number, chain, HISTORY), np.empty((0, len(columns))))
        history = dict(zip(columns, np.ascontiguousarray(rows.T), strict=True))
        del history["chain"]
        state = tables.get(Key(number, chain, STATE))
        links = None if state is None else state["links"][0].copy()
        point = run.points[number]
        origin = Origin(str(path), chain, run.seed, run.start, point.options.warmup, versions)
        return ChainRecord(
            point.stream(run.seed, chain), point.model.subset, history, links, origin
        )

    points = tuple(
        PointRecord(
            replace(point, steps=index.standing(number).expected_steps),
            tuple(chain_record(number, chain) for chain in range(point.chains)),
        )
        for number, point in enumerate(run.points)
        if is_wanted(number)
    )
    most = max(record.point.steps for record in points)
    return RunRecord(points, most, not index.unfinished(), index.damage)


def read_description(path: str | PathLike[str]) -> Description:
    """The parameters alone, which is quick for a file of any size."""
    return recover(Path(path), lambda key: False)[0].description


def read_run_links(
    path: str | PathLike[str], point: int | None = None, chain: int = 0, step: int | None = None
) -> tuple[Model, Links, Draw | None, tuple[str, ...]]:
    """A chain's latest links or those saved at `step`, their draw if they have one, and notes."""
    key = Key(point or 0, chain, STATE if step is None else SAVED_LINKS)
    index, tables = recover(Path(path), lambda each: each == key)
    chosen = _named_point(path, index.description, point)
    model, chains = chosen.model, chosen.chains
    if not 0 <= chain < chains:
        raise InputError(f"{path} has no chain {chain}: name one from 0 to {chains - 1}")
    if key not in tables and step is None:
        raise InputError(f"{path} has no links of chain {chain} yet: wait for its first checkpoint")
    if key not in tables:
        raise InputError(
            f"{path} has no saved links: leave out the step, or use --save-links-every"
        )
    rows = tables[key]
    if step is not None and not len(rows := rows[rows["step"] == step]):
        saved = tables[key]["step"]
        nearest = saved[np.abs(saved - float(step)).argmin()]
        raise InputError(f"{path} has no links of step {step}: the nearest are of step {nearest}")
    draw = rows["draw"][0].copy() if model.subset.has_draw else None
    return model, rows["links"][0].copy(), draw, index.damage


def read_saved_chains(
    path: Path, point: int | None
) -> tuple[Request, dict[tuple[int, ...], Table], tuple[str, ...]]:
    """A point, the saved links of each of its chains that has any under its stream, and notes."""
    index, tables = recover(path, lambda key: (key.point, key.table) == (point or 0, SAVED_LINKS))
    chosen, every = _named_point(path, index.description, point), index.description.save_links_every
    if not tables:
        wait = f"wait for step {every}" if every and index.unfinished() else None
        raise InputError(
            f"{path} has no saved links: {wait or 'run with --save-links-every, such as 1'}"
        )
    seed = index.description.seed
    chains: dict[tuple[int, ...], Table] = {
        chosen.stream(seed, key.chain): rows for key, rows in sorted(tables.items())
    }
    return chosen, chains, index.damage


def _named_point(path: str | PathLike[str], run: Description, point: int | None) -> Request:
    count = len(run.points)
    if (point is None and count > 1) or not 0 <= (point or 0) < count:
        raise InputError(f"{path} has {count} point(s): name one, from 0 to {count - 1}")
    return run.points[point or 0]
