"""What the finished tasks found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcsubset.analysis.point import PointAnalysis, analyze_point
from hpcsubset.reproduce.tasks import run_file
from hpcsubset.search.result import SearchResult
from hpcsubset.storage.runs.run_file import read_run


@dataclass(frozen=True)
class Findings:
    output: Path
    search_results: Mapping[str, SearchResult]

    def points(self, name: str, mu: Sequence[float] | None = None) -> list[PointAnalysis]:
        """Those of one run file, as `hpcsubset analyze --exact always` gives them."""
        run = read_run(run_file(self.output, name))
        return [analyze_point(point, exact="always", mu=mu) for point in run.points]

    def searches(self, prefix: str) -> dict[str, SearchResult]:
        return {name: each for name, each in self.search_results.items() if name.startswith(prefix)}
