"""The results of several points together, each with what it gains from the others."""

from collections.abc import Sequence

from hpcsubset.analysis.merging import scan_in_mu
from hpcsubset.analysis.point import PointAnalysis, analyze_point
from hpcsubset.analysis.pressure import with_pressure
from hpcsubset.storage.runs.run_file import PointRecord


def analyze_points(
    records: Sequence[PointRecord], *, exact: str = "quick", mu: Sequence[complex] | None = None
) -> list[PointAnalysis]:
    """As `analyze_point`. A scan in mu also gets its pressure."""
    imaginary = {scan_in_mu(record.model) for record in records if record.model.mu.imag}
    results = [
        analyze_point(
            record,
            exact=exact,
            mu=mu,
            imaginary_scan=not record.model.mu and scan_in_mu(record.model) in imaginary,
        )
        for record in records
    ]
    return with_pressure(results, exact)
