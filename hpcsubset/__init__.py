"""Lattice QCD at nonzero chemical potential by centre subsets.

The names in `__all__` are the public interface, and every submodule is private. Each is loaded
when first used, so importing this package starts no MPI and no BLAS threads.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from hpcsubset.errors import InputError
from hpcsubset.version import VERSION as __version__

if TYPE_CHECKING:
    from hpcsubset.analysis.estimates import Estimate
    from hpcsubset.analysis.neighbours import Neighbours
    from hpcsubset.analysis.point import PointAnalysis
    from hpcsubset.exact.solver import CanonicalTerm, ExactResult
    from hpcsubset.jobs.analyze import analyze
    from hpcsubset.jobs.exact import solve_exact
    from hpcsubset.jobs.run import Outcome
    from hpcsubset.jobs.simulation import run
    from hpcsubset.jobs.weight import CanonicalWeight, Weight, weight
    from hpcsubset.storage.link_files import LinkFile, read_links

__all__ = [
    "CanonicalTerm",
    "CanonicalWeight",
    "Estimate",
    "ExactResult",
    "InputError",
    "LinkFile",
    "Neighbours",
    "Outcome",
    "PointAnalysis",
    "Weight",
    "__version__",
    "analyze",
    "read_links",
    "run",
    "solve_exact",
    "weight",
]

_HOMES = {
    "CanonicalTerm": "exact.solver",
    "CanonicalWeight": "jobs.weight",
    "Estimate": "analysis.estimates",
    "ExactResult": "exact.solver",
    "LinkFile": "storage.link_files",
    "Neighbours": "analysis.neighbours",
    "Outcome": "jobs.run",
    "PointAnalysis": "analysis.point",
    "Weight": "jobs.weight",
    "analyze": "jobs.analyze",
    "read_links": "storage.link_files",
    "run": "jobs.simulation",
    "solve_exact": "jobs.exact",
    "weight": "jobs.weight",
}

if not TYPE_CHECKING:  # a type checker would let any misspelt name pass

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
