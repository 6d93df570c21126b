"""What a reproduction is asked to do."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Settings:
    output: Path  # a folder
    preset: str
    seed: int
    checkpoint_every: float = 60.0  # seconds
    isa: str | None = None
