"""Check the installation, and say how to mend it. Start it as you would start a job."""

from argparse import ArgumentParser, Namespace

from hpcsubset.cli.flags import add_json_flag
from hpcsubset.cli.output import FAILURE, print_json
from hpcsubset.doctor.diagnosis import diagnose
from hpcsubset.parallel.world import abort_on_error, world


def add_arguments(parser: ArgumentParser) -> None:
    add_json_flag(parser)


def execute(arguments: Namespace) -> int:
    findings = []
    with abort_on_error():
        for finding in diagnose():
            findings.append(finding)
            if not arguments.json:
                mend = f"\n{'':<17}{finding.status}: {finding.mend}" if finding.mend else ""
                print(f"{finding.check:<17}{finding.found}{mend}", flush=True)
    healthy = all(finding.status != "problem" for finding in findings)
    if arguments.json:
        print_json({"healthy": healthy, "checks": [finding._asdict() for finding in findings]})
    else:
        print("\nReady to run." if healthy else "\nMend the problems above before you run.")
    world().barrier()
    return 0 if healthy else FAILURE
