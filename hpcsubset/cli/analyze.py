"""Sign-reweighted observables with autocorrelation errors, beside the exact values.

Chains and files of the same parameters are merged. A run may still be going on.
"""

from argparse import ArgumentParser, Namespace

from hpcsubset.analysis import tables
from hpcsubset.api.analyze import analyze
from hpcsubset.cli.flags import add_json_flag
from hpcsubset.cli.output import note, print_json
from hpcsubset.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE.h5", help="run files")
    add_json_flag(parser)
    parser.add_argument("--csv", action="store_true", help="print CSV, a row for each point")
    parser.add_argument("--plot", metavar="DIR", help="draw figures there, as PNG and PDF")
    parser.add_argument(
        "--pyerrors", metavar="FILE.json.gz", help="write the observables in pyerrors' format"
    )
    parser.add_argument(
        "--mu", help="a list or range of mu to reweight the density to (needs run --canonical)"
    )
    parser.add_argument(
        "--exact",
        default="quick",
        metavar="WHEN",
        help="add exact values: quick (default: if that takes seconds), always or never",
    )


def execute(arguments: Namespace) -> int:
    if arguments.json and arguments.csv:
        raise InputError("--json and --csv both print to standard output: choose one")
    points = analyze(
        *arguments.files,
        mu=arguments.mu,
        exact=arguments.exact,
        plot=arguments.plot,
        pyerrors=arguments.pyerrors,
    )
    if arguments.json:
        print_json([point.summary() for point in points])
    elif arguments.csv:
        print(tables.as_csv(points, reweighted=arguments.mu is not None), end="")
    else:
        print(tables.table(points))
        return 0
    for point in points:
        for warning in point.warnings:
            note(f"warning: {tables.heading(point)}: {warning}")
    return 0
