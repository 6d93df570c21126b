"""The start of a job: create or resume the run file, and make the choices that are left."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from hpcsubset.errors import InputError, SharedError
from hpcsubset.parallel.stop import Stop
from hpcsubset.parallel.world import Communicator
from hpcsubset.runs import choices, plan
from hpcsubset.runs.plan import Note, counted
from hpcsubset.runs.rank_use import estimated_chains, waste_notice
from hpcsubset.runs.running_chain import outdated_sums
from hpcsubset.runs.settings import RunSettings
from hpcsubset.storage.lease import Lease
from hpcsubset.storage.runs.description import Description
from hpcsubset.storage.runs.journal import CheckpointWriter
from hpcsubset.storage.runs.layout import GROWING, Tables
from hpcsubset.storage.runs.recovery import RunIndex, recover
from hpcsubset.storage.runs.status import Status

# A checkpoint repeats the description of every point, so a very large scan writes fewer.
_POINTS_PER_SAVED_ROUND = 200


class Opened(NamedTuple):
    writer: CheckpointWriter
    states: Tables  # on rank 0, of each chain that has begun
    reason: str  # for which the job had to stop while pilots were left, or ""


def open_job(
    settings: RunSettings,
    ranks: Communicator,
    lease: Lease,
    isa: str,
    stop: Stop,
    note: Note,
    announce: Note,
) -> Opened:
    """Collective. `note` hears what may be a surprise, and `announce` what is chosen."""
    states: Tables = {}

    def read() -> tuple[RunIndex | None, Description]:
        if not plan.is_resumed(settings):
            return None, plan.new_run(settings, note)
        stored, tables = recover(
            settings.output, lambda key: key.table not in GROWING, check_all=True
        )
        states.update(tables)
        run = plan.resumed_run(stored.description, settings, note)
        for line in stored.damage:
            note(line)
        return stored, run

    def with_chains(run: Description) -> Description:
        grown = ranks.on_root(lambda: choices.with_auto_chains(run, stored, settings, ranks.size))
        if text := _chains_text(grown, run, stored):
            announce(text)
        return grown

    writer = CheckpointWriter(ranks, lease)
    job = ranks.broadcast(plan.this_job(ranks, isa))
    stored, run = ranks.on_root(read)
    waiting = len(run.waiting)
    run = run if waiting else with_chains(run)
    run = replace(run, jobs=(*run.jobs, job))
    if stored is None:
        writer.create(settings.output.resolve(), run)
    else:
        _resume(writer, stored, run, settings, note, is_first=ranks.rank == 0)
    if waiting:
        run = _run_pilots(writer, settings.output, ranks, isa, stop, announce)
        if left := run.waiting:
            _save(writer, run)
            note(_pilots_left_text(len(left), waiting))
            return Opened(writer, states, stop.agreed(ranks))
        _save(writer, with_chains(run))
    if settings.wants_advice and ranks.rank == 0:
        run = writer.index.description
        chains = estimated_chains(run.settled, writer.index.standings())
        if text := waste_notice(run.settled, chains, ranks.size):
            note(text)
    return Opened(writer, states, "")


def _resume(
    writer: CheckpointWriter,
    stored: RunIndex,
    run: Description,
    settings: RunSettings,
    note: Note,
    *,
    is_first: bool,
) -> None:
    writer.resume(stored)
    # Fewer steps than a finished run has leave it as it is.
    targets = [[point.targets for point in each.points] for each in (stored.description, run)]
    if (
        stored.unfinished()
        or replace(stored, description=run).unfinished()
        or targets[0] != targets[1]
    ):
        if change := plan.change_of_arithmetic(*run.jobs[-2:]):
            note(change)
        emptied = outdated_sums(stored.parts) if is_first else {}
        writer.append(emptied, Status(tests=stored.status.tests), run)
    else:
        done = min(map(stored.steps_done, run.chain_keys()))
        more = "a smaller --target-error extends" if any(targets[1]) else "more --steps extend"
        note(f"{settings.output} is finished, with {done} steps: {more} it")


def _run_pilots(
    writer: CheckpointWriter, path: Path, ranks: Communicator, isa: str, stop: Stop, announce: Note
) -> Description:
    """The run with their choices. The caller saves the last, together with the chains."""
    run = writer.index.description
    every = 1 + len(run.points) // _POINTS_PER_SAVED_ROUND
    try:
        for rounds, chosen in enumerate(choices.pilots(run, path, ranks, isa, stop), 1):
            run = choices.with_choices(run, chosen)
            if rounds % every == 0 and run.waiting:
                _save(writer, run)
            for point in chosen.values():
                announce(f"{choices.place_text(point)}: {choices.choice_text(point)}")
    except InputError as error:  # such as memory that was free when the run was planned
        _save(writer, run)
        raise SharedError(f"a pilot failed: {error}") from None
    return run


def _save(writer: CheckpointWriter, run: Description) -> None:
    if run != writer.index.description:
        writer.append({}, Status(tests=writer.index.status.tests), run)
        writer.compact_if_cheap(is_last=False)


def _pilots_left_text(left: int, before: int) -> str:
    if left < before:
        return f"this job has made and saved {before - left} of the {before} pilots that were left"
    return "no pilot has ended in this job: the next one goes on where it has stopped"


def _chains_text(grown: Description, run: Description, stored: RunIndex | None) -> str:
    counts = {point.chains for point in grown.points if "chains" in point.automatic}
    if not counts or (stored is not None and grown == run):
        return ""
    fewest = f"{min(counts)} to " if len(counts) > 1 else ""
    return f"auto chooses {fewest}{counted(max(counts), 'chain')} per point"
