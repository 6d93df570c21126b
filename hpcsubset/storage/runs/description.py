"""What a run is and which jobs have worked on it: the JSON document in every run file."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling.options import ChainOptions

ChainKey = tuple[int, int]  # the numbers of the point and of the chain


@dataclass(frozen=True)
class Point:
    """The chains of one parameter point."""

    model: Model
    steps: int  # measured steps that each chain is to reach
    chains: int = 1
    engine: str = "auto"
    options: ChainOptions = field(default_factory=ChainOptions)

    def parameters(self) -> dict[str, Any]:
        """Everything under the name of its flag."""
        own = {"steps": self.steps, "chains": self.chains, "engine": self.engine}
        return self.model.parameters() | own | asdict(self.options)

    @classmethod
    def from_parameters(cls, given: dict[str, Any]) -> Self:
        def those_of(kind: type) -> dict[str, Any]:
            return {each.name: given[each.name] for each in fields(kind) if each.name in given}

        physics = those_of(Model)
        model = Model(Lattice.parse(physics.pop("lattice")), **physics)
        options = ChainOptions(**those_of(ChainOptions))
        return cls(model, given["steps"], given["chains"], given["engine"], options)

    def stream(self, seed: int, chain: int) -> tuple[int, int, int]:
        """The key of a chain's random numbers.

        It names the point by its physics, not by its place in a scan, so that a chain is the same
        in whichever file it runs. Changing the text below would change every chain.
        """
        m = self.model
        text = f"{m.lattice} {m.mu!r} {m.mass!r} {m.beta!r} {m.flavours} {m.boundary} {m.subset}"
        return seed, int.from_bytes(hashlib.sha256(text.encode()).digest()[:6], "big"), chain


@dataclass(frozen=True)
class Job:
    """One start or resume."""

    started: str  # ISO 8601
    host: str
    ranks: int
    instruction_set: str
    versions: dict[str, str]  # of hpcsubset and of what it stands on


@dataclass(frozen=True)
class Description:
    seed: int
    points: tuple[Point, ...]
    columns: tuple[tuple[str, ...], ...]  # of each point's history
    start: str  # hot, cold or the name of the file that gave `start_links`
    save_links_every: int
    checkpoint_every: float
    jobs: tuple[Job, ...]
    start_links: Links | None = field(default=None, compare=False)

    def chain_keys(self) -> list[ChainKey]:
        return [(p, chain) for p, point in enumerate(self.points) for chain in range(point.chains)]

    def to_json(self) -> str:
        """All but `start_links`."""
        return json.dumps(
            {
                "seed": self.seed,
                "start": self.start,
                "save_links_every": self.save_links_every,
                "checkpoint_every": self.checkpoint_every,
                "points": [
                    point.parameters() | {"columns": columns}
                    for point, columns in zip(self.points, self.columns, strict=True)
                ],
                "jobs": [asdict(job) for job in self.jobs],
            }
        )

    @classmethod
    def from_json(cls, text: str, start_links: Links | None) -> Self:
        given = json.loads(text)
        return cls(
            given["seed"],
            tuple(map(Point.from_parameters, given["points"])),
            tuple(tuple(point["columns"]) for point in given["points"]),
            given["start"],
            given["save_links_every"],
            given["checkpoint_every"],
            tuple(Job(*(job[each.name] for each in fields(Job))) for job in given["jobs"]),
            start_links,
        )
