"""Sign-reweighted observables with autocorrelation errors, beside the exact values.

Chains and files of the same parameters are merged. A run may still be going on.
"""

from hpcsubset.analysis import tables
from hpcsubset.api.analyze import analyze
from hpcsubset.cli.output import note, print_json
from hpcsubset.errors import InputError
from hpcsubset.inputs.options import Given


def execute(given: Given) -> int:
    if given.get("json") and given.get("csv"):
        raise InputError("--json and --csv both print to standard output: choose one")
    keywords = {name: value for name, value in given.items() if name not in ("json", "csv")}
    points = analyze(keywords.pop("files"), **keywords)
    if given.get("json"):
        print_json([point.summary() for point in points])
    elif given.get("csv"):
        print(tables.as_csv(points, reweighted="mu" in given), end="")
    else:
        print(tables.table(points))
        return 0
    for point in points:
        for warning in point.warnings:
            note(f"warning: {tables.heading(point)}: {warning}")
    return 0
