"""Check the installation, and say how to fix it. Start it as you would start a job."""

from hpcsubset.cli.output import FAILURE
from hpcsubset.doctor import diagnose
from hpcsubset.inputs.options import Given
from hpcsubset.parallel.world import abort_on_error, world
from hpcsubset.text import print_json


def execute(given: Given) -> int:
    findings = []
    with abort_on_error():
        for finding in diagnose():
            findings.append(finding)
            if not given.get("json"):
                fix = f"\n{'':<17}{finding.status}: {finding.fix}" if finding.fix else ""
                print(f"{finding.check:<17}{finding.found}{fix}", flush=True)
    healthy = all(finding.status != "problem" for finding in findings)
    if given.get("json"):
        checks = [
            {"check": each.check, "found": each.found, "status": each.status, "mend": each.fix}
            for each in findings
        ]
        print_json({"healthy": healthy, "checks": checks})
    else:
        print("\nReady to run." if healthy else "\nFix the problems above before you run.")
    world().barrier()
    return 0 if healthy else FAILURE
