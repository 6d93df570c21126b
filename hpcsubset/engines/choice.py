"""Which engine sums a model: the one asked for, or the one that a fixed rule picks."""

from hpcsubset.engines import dense
from hpcsubset.engines.base import Engine
from hpcsubset.engines.lu import LuEngine, Rank6Engine
from hpcsubset.engines.strip import StripEngine
from hpcsubset.engines.tree import TreeEngine
from hpcsubset.errors import InputError
from hpcsubset.physics.model import Model
from hpcsubset.physics.subsets import RotatedSubset

ENGINES: dict[str, type[Engine]] = {
    engine.name: engine for engine in (LuEngine, Rank6Engine, TreeEngine, StripEngine)
}

_MOST_GROUPS_BEFORE_STRIP = 13


def choose_engine(model: Model, name: str = "auto", *, needs_abs_mean: bool = False) -> str:
    """The name of an engine that can sum `model`. No timing enters, and nothing is allocated."""
    model.subset.check_named()
    name = str(name).strip().lower()
    if name != "auto" and name not in ENGINES:
        raise InputError(f"unknown engine {name!r}: use auto, {', '.join(ENGINES)}")
    candidates = _preferences(model) if name == "auto" else [name]
    for candidate in candidates:
        if not (reason := _objection(ENGINES[candidate], model, needs_abs_mean)):
            return candidate
    if name != "auto":
        raise InputError(f"the {name} engine {reason}")
    hint = "" if dense.size_objection(model) else " (in a run, use --subset auto)"
    raise InputError(f"no engine reaches this: {candidate} {reason}{hint}")


def make_engine(
    model: Model, name: str = "auto", isa: str | None = None, *, needs_abs_mean: bool = False
) -> Engine:
    """The engine that `choose_engine` names, ready to sum."""
    return ENGINES[choose_engine(model, name, needs_abs_mean=needs_abs_mean)](model, isa)


def _preferences(model: Model) -> list[str]:
    if model.subset.is_rigid:  # no two members are one link apart
        return ["lu"]
    strip = ["strip"] if len(model.subset.groups) > _MOST_GROUPS_BEFORE_STRIP else []
    return [*strip, "tree", "rank6" if isinstance(model.subset, RotatedSubset) else "lu"]


def _objection(engine: type[Engine], model: Model, needs_abs_mean: bool) -> str | None:
    if needs_abs_mean and not engine.has_abs_mean:
        return (
            "visits no members, so it has no mean of |w| or |L|^2, as is needed here: use another"
        )
    return engine.objection(model)
