"""A transition job whose runs come from a model with a known peak, and take no time."""

from pathlib import Path

from hpcsubset.inputs.options import read_keys
from hpcsubset.phase_diagram.rounds import Planner
from hpcsubset.phase_diagram.settings import make_settings

REQUEST = {"lattice": "4x4x4x4", "mass": 0.05, "beta": "4.5:5.3", "target_error": "beta_c=0.005"}


def planned(truths, seed=1, ranks=1, **request):
    """`truths` has a `TwoPhases` for each mu. Returns the planner at the end, and all rounds."""
    given = read_keys(
        "transition", (REQUEST | {"mu": tuple(truths), "seed": seed} | request).items()
    )
    planner, rounds = Planner(make_settings(Path("unused"), given, None), ranks), []
    while not (rounds and rounds[-1].logbook.finished):
        assert len(rounds) < 100, "the job does not end"
        rounds.append(planner.next_round(rounds[-1].logbook if rounds else None))
        planner.take([truths[point.model.mu].record(point, seed) for point in rounds[-1].points])
    return planner, rounds
