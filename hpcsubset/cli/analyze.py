"""Sign-reweighted observables with autocorrelation errors, beside the exact values.

Chains and files of the same parameters are merged. A run may still be going on.
A scan prints one row per point, and --select shows all details of one.
"""

from functools import partial

from hpcsubset.analysis.point import as_typed
from hpcsubset.api.analyze import analysis
from hpcsubset.display.tables import Results, notes, table
from hpcsubset.inputs.options import Given
from hpcsubset.progress import note, progress_meter
from hpcsubset.text import heading


def execute(given: Given) -> int:
    with progress_meter("figure", quiet="plot" not in given) as progress:
        analysis(given, progress, partial(_show, given))
    return 0


def _show(given: Given, results: Results) -> None:
    """Beside JSON or CSV, the warnings go to standard error too."""
    if not (given.get("json") or given.get("csv")):
        print(table(results, results.observables, compact="mu" not in given))
        return
    for line in notes(results):
        note(line)
    for result in results:
        for warning in result.warnings:
            note(f"warning: {heading(as_typed(result.place))}: {warning}")
