"""A run's settings, read and checked."""

from dataclasses import dataclass, field
from pathlib import Path

from hpcsubset.physics.model import Model
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Point


@dataclass(frozen=True)
class RunSettings:
    output: Path
    points: tuple[Model | Point, ...]  # more than one makes a scan
    steps: int = 1000  # measured steps a chain, in total
    chains: int = 1  # for each point
    seed: int | None = None  # None takes the stored one, or draws one
    engine: str = "auto"
    start: str = "hot"  # hot, cold or a file of links
    options: ChainOptions = field(default_factory=ChainOptions)
    save_links_every: int = 0
    checkpoint_every: float = 60.0  # seconds
    wall_time: float | None = None  # seconds
    resume: bool = False
    isa: str | None = None
