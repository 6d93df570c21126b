"""Exact results to set beside a run's, where they exist and are worth the wait."""

from hpcsubset.errors import InputError
from hpcsubset.exact import solver
from hpcsubset.physics.model import Model

EFFORTS = {"quick": solver.QUICK_COST, "always": solver.MAX_COST, "never": 0.0}


def exact_result(model: Model, mu: float, effort: str) -> solver.ExactResult | None:
    """At this `mu`, whatever the model's own. All values of mu share one solve."""
    if solver.objection(model, EFFORTS[effort]):
        return None
    try:
        return solver.solve(model).at(mu)
    except InputError:  # a zero of Z
        return None


def is_passed_over(model: Model, effort: str) -> bool:
    """Whether more patience would have given an exact result."""
    too_dear = solver.objection(model, EFFORTS[effort]) is not None
    return effort == "quick" and too_dear and solver.objection(model) is None
