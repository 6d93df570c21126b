"""Sign-reweighted observables with autocorrelation errors, beside the exact values.

Chains and files of the same parameters are merged. A run may still be going on.
A scan prints one row per point, and --select shows all details of one.
"""

from hpcsubset.analysis import tables
from hpcsubset.analysis.beta.line import line_csv, line_table
from hpcsubset.analysis.point import as_typed
from hpcsubset.api.analyze import analyze
from hpcsubset.cli.output import print_json
from hpcsubset.errors import InputError
from hpcsubset.inputs.options import Given
from hpcsubset.progress import note, progress_meter
from hpcsubset.text import heading


def execute(given: Given) -> int:
    if given.get("json") and given.get("csv"):
        raise InputError("--json and --csv both print to standard output: choose one")
    keywords = {name: value for name, value in given.items() if name not in ("json", "csv")}
    is_line = given.get("transition")
    with progress_meter("figure", quiet="plot" not in given) as progress:
        points = analyze(keywords.pop("files"), **keywords, progress=progress)
    if given.get("json"):
        print_json([point.summary() for point in points])
    elif given.get("csv"):
        print(
            line_csv(points) if is_line else tables.as_csv(points, reweighted="mu" in given), end=""
        )
    else:
        print(line_table(points) if is_line else tables.table(points, compact="mu" not in given))
        return 0
    for line in tables.notes(points):
        note(line)
    for point in points:
        for warning in point.warnings:
            note(f"warning: {heading(as_typed(point.parameters))}: {warning}")
    return 0
