"""What a run is and which jobs have worked on it: the JSON document in every run file.

Its keys are a released format, so each is written out here.
"""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

from hpcsubset.engines.choice import ENGINES, choose_engine
from hpcsubset.errors import InputError
from hpcsubset.inputs.model_input import PHYSICS, model_of
from hpcsubset.inputs.options import MAX_CHAINS, TargetError, read_targets
from hpcsubset.inputs.values import MAX_POINTS, whole
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling.ensembles import PHASE_QUENCHED, SUBSET
from hpcsubset.sampling.options import SWITCHES, UNFLAGGED, USUAL, ChainOptions
from hpcsubset.storage.files import LimitError, parse_json

ChainKey = tuple[int, int]  # the numbers of the point and of the chain
ROW_LABELS = ("chain", "step")  # the first columns of a history, before its measurements

_CHAIN_KEYS = ("ensemble", "proposal", "warmup", "updates", *SWITCHES, *UNFLAGGED)
_POINT_KEYS = ("steps", "chains", "engine")
_JOB_KEYS = ("started", "host", "ranks", "instruction_set", "versions")
_RUN_KEYS = ("seed", "start", "save_links_every", "checkpoint_every")
_STREAM_KEYS = ("lattice", "mu", "mass", "beta", "flavours", "boundary", "subset")

AUTO = {
    **dict.fromkeys(("subset", "ensemble", "engine", "proposal", "chains"), "auto"),
    "updates": 0,
}
"""What a user may leave to the program, each with the value that asks for that."""


@dataclass(frozen=True)
class Request:
    """The chains that are asked for at one parameter point. Any key of AUTO may be left open."""

    model: Model
    steps: int = 1000  # measured steps that each chain is to reach; with targets, the most
    chains: int = 1
    engine: str = "auto"
    options: ChainOptions = field(default_factory=ChainOptions)
    targets: tuple[TargetError, ...] = ()
    automatic: frozenset[str] = field(default=frozenset(), compare=False)
    """Keys of AUTO whose values here are not the user's, but choices or placeholders for them."""

    def parameters(self) -> dict[str, Any]:
        """Everything under the name of its flag."""
        own = _written(self, _POINT_KEYS) | _written(self.options, _CHAIN_KEYS)
        names = self.options.observables
        own |= {"observables": len(names) > 1, "observable_list": ",".join(names)}
        if self.model.subset.is_automatic and "ensemble" in self.automatic:
            own["ensemble"] = AUTO["ensemble"]
        if self.targets:
            own["target_error"] = ",".join(map(str, self.targets))
        return self.model.parameters() | own

    def as_asked(self) -> dict[str, Any]:
        """The parameters as the user gave them, without any choice of the program."""
        chosen = {name: AUTO[name] for name in self.automatic}
        return Request.parameters(self) | chosen | _written(ChainOptions(), UNFLAGGED)

    def left_to_program(self) -> frozenset[str]:
        """The keys of AUTO that are chosen, or are still to be."""
        asked = self.as_asked()
        return frozenset(name for name, auto in AUTO.items() if asked[name] == auto)

    @classmethod
    def from_parameters(cls, given: Mapping[str, Any]) -> Self:
        """From `parameters` or `as_asked`."""
        # These two have no value `auto` of their own, and keep their defaults as placeholders.
        unnamed = {name for name in ("ensemble", "chains") if given.get(name) == AUTO[name]}
        given = {name: value for name, value in given.items() if name not in unnamed}
        if isinstance(names := given.get("observables", True), bool):  # as in a file
            names = str(given.get("observable_list") or ",".join(USUAL * names) or "sign").split(
                ","
            )
        return cls(
            model_of(given),
            options=ChainOptions(observables=names, **_read(given, _CHAIN_KEYS)),
            targets=read_targets("target_error", given.get("target_error") or "none"),
            automatic=frozenset(unnamed).union(AUTO.keys() & given.get("automatic", ())),
            **_read(given, _POINT_KEYS),
        )

    def stream(self, seed: int, chain: int) -> tuple[int, int, int]:
        """The key of a chain's random numbers.

        It names the point by its physics, not by its place in a scan, so that a chain is the same
        in whichever file it runs. Changing the text below would change every chain. So a parameter
        that is added to `Model` enters it only where it differs from its default.
        """
        words = [str(getattr(self.model, name)) for name in _STREAM_KEYS]
        if added := [name for name in PHYSICS if name not in _STREAM_KEYS]:
            usual = Model(self.model.lattice)
            words += (
                f"{name}={getattr(self.model, name)}"
                for name in added
                if getattr(self.model, name) != getattr(usual, name)
            )
        digest = hashlib.sha256(" ".join(words).encode()).digest()
        return seed, int.from_bytes(digest[:6], "big"), chain


@dataclass(frozen=True)
class Point(Request):
    """A request whose subset, ensemble, engine and proposal are settled, so that it can be run."""

    subset_reason: str = ""  # why `auto` chose the subset; empty if the user named it

    def parameters(self) -> dict[str, Any]:
        reason = {"subset_reason": self.subset_reason} if self.subset_reason else {}
        return super().parameters() | reason


@dataclass(frozen=True)
class Job:
    """One start or resume."""

    started: str  # ISO 8601
    host: str
    ranks: int
    instruction_set: str
    versions: dict[str, str]  # of hpcsubset and of its libraries


@dataclass(frozen=True)
class Description:
    seed: int
    points: tuple[Request, ...]  # each is a `Point`, unless it waits for its pilot
    columns: tuple[tuple[str, ...], ...]  # of each point's history
    start: str  # hot, cold or the name of the file that gave `start_links`
    save_links_every: int
    checkpoint_every: float
    jobs: tuple[Job, ...]
    start_links: Links | None = field(default=None, compare=False)

    @property
    def waiting(self) -> list[int]:
        """The numbers of the points whose pilots have not ended. No chain runs before they have."""
        return [number for number, each in enumerate(self.points) if not isinstance(each, Point)]

    @property
    def settled(self) -> tuple[Point, ...]:
        assert not self.waiting
        return cast("tuple[Point, ...]", self.points)

    def chain_keys(self) -> list[ChainKey]:
        return [(p, chain) for p, point in enumerate(self.points) for chain in range(point.chains)]

    def parameters(self) -> dict[str, Any]:
        """What holds for all points, under the names of the flags."""
        return _written(self, _RUN_KEYS)

    def to_json(self) -> str:
        """All but `start_links`."""
        points = [
            point.parameters() | {"automatic": sorted(point.automatic), "columns": columns}
            for point, columns in zip(self.points, self.columns, strict=True)
        ]
        jobs = [_written(job, _JOB_KEYS) for job in self.jobs]
        return json.dumps(self.parameters() | {"points": points, "jobs": jobs})

    @classmethod
    def from_json(cls, text: bytes, start_links: Links | None) -> Self:
        given = parse_json(text)
        counts = [
            [whole(key, each[key]) for key in ("steps", "chains")] for each in given["points"]
        ]
        chains = sum(count for _, count in counts)
        if not (0 < len(counts) <= min(MAX_POINTS, chains) and chains <= MAX_CHAINS):
            raise LimitError(f"a run has 1 to {MAX_POINTS} points, and up to {MAX_CHAINS} chains")
        return cls(
            points=tuple(map(_stored_point, given["points"])),
            columns=tuple(tuple(point["columns"]) for point in given["points"]),
            jobs=tuple(Job(**_read(job, _JOB_KEYS)) for job in given["jobs"]),
            start_links=start_links,
            **_read(given, _RUN_KEYS),
        )


def _stored_point(given: Mapping[str, Any]) -> Request:
    if (request := Request.from_parameters(given)).model.subset.is_automatic:
        return request
    if "hits" not in given:  # those of the releases that did not store them
        hits = min(4 + request.model.lattice.volume // 128, 16)
        options = replace(request.options, hits=hits, route="folded", ordered_draws=False)
        request = replace(request, options=options)
    point = Point(**vars(request), subset_reason=given.get("subset_reason", ""))
    return point if "automatic" in given else replace(point, automatic=_defaults_of(point))


def _defaults_of(point: Point) -> frozenset[str]:
    """Formats 1 and 2 do not say what the user named. What their releases chose counts as not."""
    model, options, is_auto = point.model, point.options, bool(point.subset_reason)
    ensemble = PHASE_QUENCHED if is_auto and not model.lattice.is_strip else SUBSET
    found = {"subset": is_auto, "ensemble": options.sampled == ensemble}
    found["updates"] = not options.updates
    with suppress(InputError):
        engine = choose_engine(model, needs_abs_mean=options.sampled.needs_members)
        found["engine"] = point.engine == engine or (is_auto and point.engine == "strip")
    if point.engine in ENGINES:
        found["proposal"] = options.proposal == ENGINES[point.engine].proposal
    return frozenset(name for name, is_default in found.items() if is_default)


def _written(source: object, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: getattr(source, key) for key in keys}


def _read(given: Mapping[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: given[key] for key in keys if key in given}
