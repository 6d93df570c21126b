"""The two kinds of work in a reproduction. Each is an ordinary job, with its own checkpoints."""

from dataclasses import dataclass
from pathlib import Path

from hpcsubset.parallel.stop import Stop
from hpcsubset.parallel.teams import Progress
from hpcsubset.physics.model import Model
from hpcsubset.runs.driver import Outcome, run_job
from hpcsubset.runs.dry_run import Forecast, dry_run
from hpcsubset.runs.plan import Note
from hpcsubset.runs.settings import RunSettings
from hpcsubset.sampling.options import USUAL, ChainOptions
from hpcsubset.search.job import run_search
from hpcsubset.search.result import SearchResult
from hpcsubset.search.settings import SearchSettings
from hpcsubset.storage.runs.description import Request

RUNS = "runs"


@dataclass(frozen=True)
class Settings:
    """What a reproduction is asked to do."""

    output: Path  # a folder
    preset: str
    seed: int
    checkpoint_every: float = 60.0  # seconds
    isa: str | None = None


def run_file(output: Path, name: str) -> Path:
    return output / RUNS / f"{name}.h5"


@dataclass(frozen=True)
class Sampling:
    """Chains, all in one run file. The methods are collective."""

    name: str
    points: tuple[Request, ...]

    unit = "step"

    @property
    def amount(self) -> int:
        return sum(point.steps * point.chains for point in self.points)

    def perform(
        self, settings: Settings, stop: Stop, progress: Progress, note: Note | None
    ) -> Outcome:
        return run_job(self._job(settings), progress, note=note, stop=stop)

    def forecast(self, settings: Settings) -> Forecast:
        job = self._job(settings)
        return dry_run(job, ignore_output=not job.output.exists())

    def _job(self, settings: Settings) -> RunSettings:
        return RunSettings(
            run_file(settings.output, self.name),
            points=self.points,
            seed=settings.seed,
            checkpoint_every=settings.checkpoint_every,
            resume=True,
            isa=settings.isa,
        )


@dataclass(frozen=True)
class Search:
    """Random fields at the model's mu or, given starts, a minimisation over the links and mu."""

    name: str
    model: Model
    fields: int
    starts: int = 0
    evaluations: int = 1  # from each start

    unit = "evaluation"

    @property
    def amount(self) -> int:
        return self.fields + self.starts * self.evaluations

    def perform(
        self, settings: Settings, stop: Stop, progress: Progress, note: Note | None
    ) -> SearchResult:
        job = SearchSettings(
            self.model,
            settings.output / RUNS / self.name,
            settings.seed,
            self.fields,
            self.starts,
            self.evaluations,
            fixed_mu=not self.starts,
            isa=settings.isa,
            resume=True,
            checkpoint_every=settings.checkpoint_every,
        )
        return run_search(job, progress, stop=stop)

    def forecast(self, settings: Settings) -> Forecast:
        """That of chains with a step for each evaluation. A gradient counts as observables."""
        options = ChainOptions(warmup=0, observables=USUAL if self.starts else ())
        chains = self.starts or self.fields
        point = Request(self.model, self.amount // chains, chains, options=options)
        return Sampling(self.name, (point,)).forecast(settings)


Task = Sampling | Search
