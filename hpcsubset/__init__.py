"""Lattice QCD at nonzero chemical potential by centre subsets.

The names in `__all__` are the public interface, and every submodule is private. Each is loaded
when first used, so importing this package starts no MPI and no BLAS threads.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from hpcsubset.errors import InputError as InputError
from hpcsubset.version import VERSION as __version__

if TYPE_CHECKING:
    from hpcsubset.analysis.beta.transition import Transition as Transition
    from hpcsubset.analysis.correlations import Estimates as Estimates
    from hpcsubset.analysis.estimates import Estimate as Estimate
    from hpcsubset.analysis.point import PointAnalysis as PointAnalysis
    from hpcsubset.analysis.reweighting import Neighbours as Neighbours
    from hpcsubset.api.analyze import analyze as analyze
    from hpcsubset.api.exact import solve_exact as solve_exact
    from hpcsubset.api.history import History as History
    from hpcsubset.api.history import history as history
    from hpcsubset.api.measure import dirac_matrix as dirac_matrix
    from hpcsubset.api.measure import measure as measure
    from hpcsubset.api.measure import members as members
    from hpcsubset.api.plot import plot as plot
    from hpcsubset.api.run import run as run
    from hpcsubset.api.transition import transition as transition
    from hpcsubset.api.weight import CanonicalWeight as CanonicalWeight
    from hpcsubset.api.weight import Weight as Weight
    from hpcsubset.api.weight import weight as weight
    from hpcsubset.exact.solver import CanonicalTerm as CanonicalTerm
    from hpcsubset.exact.solver import ExactResult as ExactResult
    from hpcsubset.phase_diagram.job import TransitionOutcome as TransitionOutcome
    from hpcsubset.runs.driver import Outcome as Outcome
    from hpcsubset.runs.targets import TargetReport as TargetReport
    from hpcsubset.storage.gauge.link_files import LinkFile as LinkFile
    from hpcsubset.storage.gauge.link_files import read_links as read_links

_HOMES = {
    "CanonicalTerm": "exact.solver",
    "CanonicalWeight": "api.weight",
    "Estimate": "analysis.estimates",
    "Estimates": "analysis.correlations",
    "ExactResult": "exact.solver",
    "History": "api.history",
    "LinkFile": "storage.gauge.link_files",
    "Neighbours": "analysis.reweighting",
    "Outcome": "runs.driver",
    "TargetReport": "runs.targets",
    "PointAnalysis": "analysis.point",
    "Transition": "analysis.beta.transition",
    "TransitionOutcome": "phase_diagram.job",
    "Weight": "api.weight",
    "analyze": "api.analyze",
    "dirac_matrix": "api.measure",
    "history": "api.history",
    "measure": "api.measure",
    "members": "api.measure",
    "plot": "api.plot",
    "read_links": "storage.gauge.link_files",
    "run": "api.run",
    "solve_exact": "api.exact",
    "transition": "api.transition",
    "weight": "api.weight",
}
__all__ = ["InputError", "__version__", *_HOMES]

if not TYPE_CHECKING:  # a type checker would let any misspelt name pass

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
