"""Quick proofs that this build computes and stores correctly on these nodes.

Each is collective, and returns what it has shown or raises SharedError with the mend.
"""

import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcsubset.engines import instruction_sets
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import ENGINES
from hpcsubset.exact.closed_forms import two_by_two_parts
from hpcsubset.parallel.world import SharedError, world
from hpcsubset.physics.dirac import dirac_matrix
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import CENTRE, Links, hot_links
from hpcsubset.runs.driver import run_job
from hpcsubset.runs.settings import RunSettings
from hpcsubset.storage.runs.run_file import read_run

_TOLERANCE = 1e-10
_MASSLESS = Model(Lattice((2, 2)), mu=0.3)
_MASSIVE = Model(Lattice((4, 2)), mu=0.3, mass=0.1)
_STEPS = 20


def weights() -> str:
    worst = max(world().on_each(lambda: max(_deviations())))
    return f"{', '.join(ENGINES)} agree with a closed form and LAPACK to {worst:.0e}"


def short_run() -> str:
    """In the current folder, which is where the ranks of a job have to share a file."""
    folder = world().on_root(_scratch_folder)
    try:
        chains = min(world().size, 2)
        whole = RunSettings(folder / "whole.h5", (_MASSLESS,), _STEPS, chains, seed=1)
        parts = replace(whole, output=folder / "parts.h5", resume=True)
        for settings in (whole, replace(parts, steps=_STEPS // 2), parts):
            run_job(settings)
        world().on_root(lambda: _compare(whole.output, parts.output))
    finally:
        if world().rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    return "a resumed run equals an unbroken one"


def _deviations() -> Iterator[float]:
    rng = np.random.default_rng(1)
    small, large = hot_links(_MASSLESS.lattice, rng), hot_links(_MASSIVE.lattice, rng)
    for model, links, expected in (
        (_MASSLESS, small, sum(two_by_two_parts(small, _MASSLESS.mu.real))),
        (_MASSIVE, large, _lapack_mean(_MASSIVE, large)),
    ):
        for name, engine in ENGINES.items():
            for isa in instruction_sets.available():
                sums = sum_alone(engine(model, isa), links, model.subset, False)
                deviation = float(abs(sums.sigma * np.exp(sums.log_scale) / expected - 1))
                if not deviation < _TOLERANCE:
                    raise SharedError(
                        f"{name} on {isa} is off by {deviation:.0e} on {model.lattice}: "
                        "build again without CFLAGS and CXXFLAGS of your own, such as -ffast-math"
                    )
                yield deviation


def _lapack_mean(model: Model, links: Links) -> complex:
    determinants = []
    for powers in np.ndindex((3,) * len(model.subset.groups)):
        member = links.copy()
        for group, power in zip(model.subset.groups, powers, strict=True):
            member.reshape(-1, 3, 3)[list(group)] *= CENTRE[power]
        determinants.append(np.linalg.det(dirac_matrix(model, member)))
    return complex(np.mean(determinants))


def _scratch_folder() -> Path:
    try:
        return Path(tempfile.mkdtemp(prefix="hpcsubset-doctor-", dir=Path.cwd()))
    except OSError as error:
        raise SharedError(
            f"cannot write in this folder ({error.strerror}): change to where your runs will go"
        ) from None


def _compare(first: Path, second: Path) -> None:
    one, other = (
        [chain.history["density"].tolist() for chain in read_run(path).points[0].chains]
        for path in (first, second)
    )
    if one != other or len(one[0]) != _STEPS:
        raise SharedError(
            "a resumed run differs from an unbroken one: check that all nodes have the same build"
        )
