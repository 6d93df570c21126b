"""What a transition job is asked to do: the options that were given, over those of its folder."""

import itertools
import secrets
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hpcsubset.analysis.point import as_typed
from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.options import Given, TargetError, check_resume
from hpcsubset.physics.model import Model
from hpcsubset.physics.subset_names import KEEP_ACTION
from hpcsubset.runs.checks import resolved
from hpcsubset.runs.plan import counted
from hpcsubset.runs.settings import RunSettings
from hpcsubset.sampling.ensembles import PHASE_QUENCHED
from hpcsubset.sampling.options import SWITCHES
from hpcsubset.storage.runs.description import Point, Request
from hpcsubset.text import heading

RUN_FILE = "runs.h5"
MOST_SCANS = 200  # each has some tens of points in the run file

_AXES = ("lattice", "mass", "mu")  # the last is fastest
_FIXED: Given = {
    **{"flavours": 1, "boundary": "antiperiodic", "start": "hot"},
    **{"engine": "auto", "proposal": "auto", "updates": 0, "observables": ("plaquette",)},
    **dict.fromkeys(SWITCHES, False),
}
_FREE: Given = {  # which a resume may change
    **{"mass": (0.0,), "mu": (0.0,), "target_error": (TargetError("beta_c", 0.01),)},
    **{"subset": "auto", "save_links_every": 0, "checkpoint_every": RunSettings.checkpoint_every},
}
_STORED = (*_FIXED, *_FREE, "seed", "lattice", "beta", "steps", "warmup")


@dataclass(frozen=True)
class Settings:
    output: Path
    given: Given  # with the defaults, but for those of `steps`, `warmup` and the job itself

    @cached_property
    def scans(self) -> list[Model]:
        """One for each lattice, mass and mu, at beta = 0."""
        rows = itertools.product(*(self.given[name] for name in _AXES))
        shared = {name: self.given[name] for name in ("flavours", "boundary")}
        return [Model(lattice, mu, mass, subset="none", **shared) for lattice, mass, mu in rows]

    @property
    def range(self) -> tuple[float, float]:
        low, high = self.given["beta"]
        return low, high

    @property
    def target(self) -> TargetError:
        target: TargetError = self.given["target_error"][0]
        return target

    def place(self, scan: Model) -> str:
        typed = as_typed(scan.parameters())
        return heading({n: typed[n] for n in _AXES if n == "mu" or len(self.given[n]) > 1})

    def point(self, scan: Model, beta: float, subset: str) -> Point:
        """A new run of one chain, with its engine named. Refuses one that cannot be sampled."""
        own = scan.parameters() | {"beta": beta, "subset": subset}
        asked = {name: value for name, value in self.given.items() if name in (*_FIXED, "warmup")}
        return resolved(Request.from_parameters(asked | own | {"ensemble": PHASE_QUENCHED.name}))

    def of_round(self, points: tuple[Request, ...]) -> RunSettings:
        names = ("seed", "start", "save_links_every", "checkpoint_every", "isa")
        own = {name: self.given[name] for name in names if name in self.given}
        return RunSettings(self.output / RUN_FILE, points, resume=True, is_round=True, **own)

    def stored(self) -> dict[str, Any]:
        """For JSON, as they would be typed."""
        typed = {name: _typed(self.given[name]) for name in _STORED if name in self.given}
        return typed | {"mu": ",".join(map(str, typed["mu"]))}  # [0.0, 0.2] would get a warning


def make_settings(output: Path, given: Given, stored: Given | None) -> Settings:
    """Refuses all that the job would, but for what stands in its folder."""
    if "observables" in given:
        given = given | {
            "observables": tuple(sorted({"plaquette", *given["observables"]} - {"sign"}))
        }
    if stored is not None:
        fixed = {name: given[name] for name in (*_FIXED, "seed") if name in given}
        check_resume(output, _FIXED | stored, fixed)
        given = given | {n: _widened(output, n, stored[n], given[n]) for n in _AXES if n in given}
        given = {name: value for name, value in given.items() if name not in fixed}
    given = _FIXED | _FREE | {"seed": secrets.randbits(48)} | (stored or {}) | given
    for name, example in (("lattice", "--lattice 4x4x4x4"), ("beta", "--beta 4.5:5.3")):
        if name not in given:
            absent = f"there is no transition in {output} to resume, and " * bool(
                given.get("resume")
            )
            raise InputError(f"{absent}no {name} was given: add {example}, or an input file")
    if [target.observable for target in given["target_error"]] != ["beta_c"]:
        raise InputError("a transition has one target error, that of beta_c: write beta_c=0.01")
    if (count := len(given["lattice"]) * len(given["mass"]) * len(given["mu"])) > MOST_SCANS:
        raise InputError(
            f"{counted(count, 'scan')} in beta are past the limit of {MOST_SCANS}: split them"
        )
    settings = Settings(output, given)
    for scan in settings.scans:
        _check_scan(settings, scan)
    return settings


def _check_scan(settings: Settings, scan: Model) -> None:
    if scan.lattice.dimensions == 1:
        raise InputError(
            f"the lattice {scan.lattice} has only one direction, so it has no plaquettes and no "
            "transition: give the time first and then the space, such as 4x4x4x4"
        )
    subset = scan.with_subset(settings.given["subset"]).subset
    if not (subset.is_automatic or subset.keeps_action):
        raise InputError(
            f"the members of the subset {subset} differ in their action, so its runs cannot be "
            f"reweighted in beta: leave it out, or {KEEP_ACTION}"
        )
    for beta in settings.range:
        settings.point(scan, beta, "none" if subset.is_automatic else subset.name)


def _widened(
    output: Path, name: str, old: tuple[Any, ...], new: tuple[Any, ...]
) -> tuple[Any, ...]:
    """Further values of mu need not repeat the others. Another lattice or mass may be a mistake."""
    before, now = ({values.rounded(value) for value in each} for each in (old, new))
    whole = (*old, *(value for value in new if values.rounded(value) not in before))
    if name != "mu" and not before <= now:
        own, asked, both = (",".join(map(str, each)) for each in (old, new, whole))
        raise InputError(
            f"{output} has {name} {own}, not {asked}: resume it with its own, or with {name} "
            f"{both} to add to it, or choose another output"
        )
    return whole


def _typed(value: Any) -> Any:
    if type(value) is tuple:
        return [_typed(each) for each in value]
    return value if isinstance(value, int | float) else str(value)
