"""Find the transition line: for each lattice, mass and mu, the beta at which the susceptibility of
the plaquette peaks.

The job chooses the betas, subsets, chains and steps, and ends at the target error. It writes a
folder with an ordinary run file. Each flag is also a key of the input file, and wins over it. A
resume may add values of mu, and change the range of beta, the target and the number of ranks.
"""

from hpcsubset.analysis.beta.line import find_lines
from hpcsubset.api.transition import find_line
from hpcsubset.cli import dry_run as forecasts
from hpcsubset.cli import targets
from hpcsubset.cli.output import STOPPED
from hpcsubset.inputs import values
from hpcsubset.inputs.options import Given, read_with_file
from hpcsubset.parallel.stop import release_signals
from hpcsubset.parallel.world import world
from hpcsubset.phase_diagram.dry_run import dry_run
from hpcsubset.phase_diagram.logbook import DEFAULT_OUTPUT
from hpcsubset.progress import note, progress_meter
from hpcsubset.runs.plan import counted
from hpcsubset.text import print_json, span


def execute(flags: Given) -> int:
    given = world().on_root(lambda: read_with_file("transition", flags.get("input_file"), flags))
    as_json, quiet = given.get("json", False), given.get("quiet", False)
    if given.get("dry_run"):
        release_signals()  # there is nothing to save first
        forecasts.show(dry_run(given), is_json=as_json)
        note("each row is one scan in beta. Its cost is known only once its peak is found")
        return 0
    with progress_meter(quiet=quiet) as meter:
        outcome = find_line(given, meter, note, lambda plan: targets.show(meter, plan.reports))
    output = given.get("output", DEFAULT_OUTPUT)
    name, steps = values.shell_word(output), sum(each.steps for each in outcome.targets)
    if as_json:
        job = {"output": str(output), "finished": outcome.finished, "seed": outcome.seed}
        job |= {"steps": steps, "ranks": world().size, "seconds": outcome.seconds}
        job["targets"] = [each.summary() for each in outcome.targets]
        job["transitions"] = [each.summary() for each in outcome.transitions]
        job["fits"] = [line.summary() for line in find_lines(outcome.transitions) if line.fit]
        print_json(job)
    elif not quiet:
        print(outcome)
        print(
            f"\n{'Finished' if outcome.finished else 'Stopped'} {name}: {steps} steps, seed "
            f"{outcome.seed}. This job took {span(outcome.seconds)} on "
            f"{counted(world().size, 'rank')}."
        )
    targets.note_missed(outcome.targets, is_finished=outcome.finished, quiet=quiet)
    if not outcome.finished:
        command = f"hpcsubset transition --output {name} --resume"
        note(f"stopped by {outcome.reason}; to continue: {command}")
    return 0 if outcome.finished else STOPPED
