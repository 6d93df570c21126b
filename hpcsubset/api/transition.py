"""The transition line from Python."""

from collections.abc import Callable, Mapping, Sequence

from hpcsubset.api.plot import plot_target, save_figures
from hpcsubset.api.run import Duration, Extents, FileName, Numbers, Reals, warn
from hpcsubset.errors import InputError
from hpcsubset.inputs.options import Given, keywords_of, like_command, read_keys, read_with_file
from hpcsubset.parallel import threads
from hpcsubset.parallel.teams import Progress
from hpcsubset.parallel.world import checked_world, world
from hpcsubset.phase_diagram.job import TransitionOutcome, transition_job
from hpcsubset.phase_diagram.logbook import Logbook
from hpcsubset.runs.plan import Note


@like_command(
    "transition",
    progress="a function that rank 0 calls with the steps done and the total that is expected",
)
def transition(
    input_file: FileName | None = None,
    *,
    lattice: Extents | Sequence[Extents] | None = None,
    mu: Numbers | None = None,
    mass: Reals | None = None,
    beta: str | Sequence[float] | None = None,
    flavours: int | None = None,
    boundary: str | None = None,
    subset: str | None = None,
    engine: str | None = None,
    isa: str | None = None,
    steps: int | None = None,
    target_error: str | Mapping[str, float | str] | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    start: FileName | None = None,
    proposal: str | None = None,
    updates: int | None = None,
    observables: str | Sequence[str] | None = None,
    canonical: bool | None = None,
    susceptibility: bool | None = None,
    number_susceptibility: bool | None = None,
    polyakov_susceptibility: bool | None = None,
    output: FileName | None = None,
    resume: bool | None = None,
    save_links_every: int | None = None,
    checkpoint_every: Duration | None = None,
    wall_time: Duration | None = None,
    plot: FileName | None = None,
    progress: Callable[[float, int], None] | None = None,
) -> TransitionOutcome:
    """Find beta_c for each lattice, mass and mu, as `hpcsubset transition` does.

    Each keyword is the flag of the same name, and is read as by `run`. `beta` may also be a pair
    such as (4.5, 5.3), and `target_error` a dict such as {"beta_c": 0.005}.

    Collective: under mpirun every rank calls it with the same arguments (or None), and all get
    the same outcome. A signal or `wall_time` ends it early, with a checkpoint and with `finished`
    false. Bad input raises InputError before any file changes.
    """
    keywords = keywords_of("transition", locals())

    def read() -> Given:
        given = read_with_file("transition", input_file, read_keys("transition", keywords.items()))
        if given.get("dry_run"):
            raise InputError(
                f"{input_file} asks for a dry run: use the command `hpcsubset transition`"
            )
        return given

    checked_world({"input_file": input_file, **keywords})
    with threads.single_threaded():
        return find_line(world().on_root(read), progress, warn)


def find_line(
    given: Given,
    progress: Progress | None,
    note: Note,
    show_plan: Callable[[Logbook], None] | None = None,
) -> TransitionOutcome:
    """Collective: `transition` for options that have been read. A stopped job draws what it has."""
    figure = world().on_root(lambda: plot_target(given["plot"])) if "plot" in given else None
    outcome = transition_job(given, progress, note=note, show_plan=show_plan)
    if figure and outcome.transitions:
        world().on_root(lambda: save_figures(outcome.transitions, figure))
    return outcome
