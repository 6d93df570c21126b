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
    from hpcsubset.analysis.point import PointAnalysis
    from hpcsubset.analysis.reweighting import Neighbours
    from hpcsubset.api.analyze import analyze
    from hpcsubset.api.exact import solve_exact
    from hpcsubset.api.run import run
    from hpcsubset.api.weight import CanonicalWeight, Weight, weight
    from hpcsubset.exact.solver import CanonicalTerm, ExactResult
    from hpcsubset.runs.driver import Outcome
    from hpcsubset.storage.gauge.link_files import LinkFile, read_links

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
    "CanonicalWeight": "api.weight",
    "Estimate": "analysis.estimates",
    "ExactResult": "exact.solver",
    "LinkFile": "storage.gauge.link_files",
    "Neighbours": "analysis.reweighting",
    "Outcome": "runs.driver",
    "PointAnalysis": "analysis.point",
    "Weight": "api.weight",
    "analyze": "api.analyze",
    "read_links": "storage.gauge.link_files",
    "run": "api.run",
    "solve_exact": "api.exact",
    "weight": "api.weight",
}

if not TYPE_CHECKING:  # a type checker would let any misspelt name pass

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
