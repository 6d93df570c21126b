"""Which runs and searches make up each part, and with how many samples.

Every count is a fixed number, so a preset and a seed give the same results on any machine.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

from hpcsubset.inputs.model_input import read_model
from hpcsubset.physics.model import Model
from hpcsubset.reproduce import paper
from hpcsubset.reproduce.tasks import Sampling, Search, Task
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Request

T = TypeVar("T")

PRESETS = ("quick", "default", "paper")
ONSET = 0.31  # where a long massless Nt x 2 lattice fills with baryons

# Entries of Table I for which the sign alone is measured, with their samples in each preset.
_EXPENSIVE_ENTRIES = {
    ("2x8", "tslice"): (200, 20_000, 100_000),  # 3^8 members
    ("4x4", "full"): (10, 1000, 1000),  # 3^13
    ("2x8", "full"): (5, 100, 1000),  # 3^15
    ("6x4", "full"): (0, 10, 1000),  # 3^19
}

# The model, the starts and the evaluations from each. The last four lie outside the conjecture.
_SEARCHES = {
    "4x2": (read_model("4x2"), 20, 300),
    "6x2": (read_model("6x2"), 8, 300),
    "8x2": (read_model("8x2"), 4, 200),
    "16x2": (read_model("16x2"), 2, 100),
    "64x2": (read_model("64x2"), 2, 50),
    "4x4": (read_model("4x4"), 2, 75),
    "4x2x2": (read_model("4x2x2"), 4, 60),
    "4x2-periodic": (read_model("4x2", boundary="periodic"), 4, 100),
    "6x2-tslice": (read_model("6x2", subset="tslice"), 4, 100),
    "6x2-beta5": (read_model("6x2", beta=5), 8, 100),
    "2x2-two-flavours": (read_model("2x2", flavours=2), 4, 100),
}


def tasks(part: str, preset: str) -> tuple[Task, ...]:
    return tuple(PARTS[part](preset))


def _pick(preset: str, *, quick: T, default: T, paper: T) -> T:
    return {"quick": quick, "default": default, "paper": paper}[preset]


def _point(
    preset: str, model: Model, samples: int, options: ChainOptions, engine: str = "auto"
) -> Request:
    """`samples` measured steps, shared among chains whose agreement the analysis checks."""
    chains = _pick(preset, quick=1, default=2 if samples >= 100 else 1, paper=8)
    if preset == "quick":
        options = replace(options, warmup=min(options.warmup, 10))
    return Request(model, samples // chains, chains, engine, options)


def _strong_coupling(model: Model, ensemble: str = "subset") -> ChainOptions:
    """At beta = 0 one sweep of link updates nearly forgets the old field. A long sum gets more."""
    sweep = model.lattice.volume * model.lattice.dimensions
    if len(model.subset.groups) <= 9:
        return ChainOptions(ensemble, updates=sweep)
    if len(model.subset.groups) <= 13:
        return ChainOptions(ensemble, warmup=10, updates=4 * sweep)
    return ChainOptions(ensemble, warmup=2, updates=100 * sweep)


def _table(preset: str) -> Iterator[Task]:
    points = []
    for lattice, name in paper.TABLE:
        row = paper.ROWS[name]
        model = read_model(lattice, mu=paper.MU, subset=row.subset)
        options = _strong_coupling(model, row.ensemble)
        if (lattice, name) in _EXPENSIVE_ENTRIES:
            quick, default, printed = _EXPENSIVE_ENTRIES[lattice, name]
            options = replace(options, observables=())
        elif name == "full" and lattice not in ("2x2", "4x2"):
            quick, default, printed = 20, 1000, 1000
        else:
            quick, default, printed = 200, 20_000, 100_000
        if samples := _pick(preset, quick=quick, default=default, paper=printed):
            points.append(_point(preset, model, samples, options))
    yield Sampling("table", tuple(points))


def _density(preset: str) -> Iterator[Task]:
    narrow = _pick(preset, quick=(2, 4, 6), default=range(2, 13, 2), paper=range(2, 13, 2))
    wide = _pick(preset, quick=(2, 4), default=range(2, 9, 2), paper=range(2, 9, 2))
    spacing = _pick(preset, quick=150, default=50, paper=25)
    lattices = {f"{nt}x2": "full" for nt in narrow}
    lattices |= {f"{nt}x6": "full" if nt == 2 else "tslice" for nt in wide}
    models = (
        read_model(lattice, mu=thousandths / 1000, subset=subset)
        for lattice, subset in lattices.items()
        for thousandths in range(0, 751, spacing)
    )
    yield Sampling("density", tuple(_density_point(preset, model) for model in models))


def _density_point(preset: str, model: Model) -> Request:
    if model.subset.name == "tslice":  # near the onset its sign is small
        usual = 1000 * model.lattice.nt if 0.2 <= model.mu.real <= 0.3 else 600
    else:
        usual = 1000 if len(model.subset.groups) <= 9 else 200
    samples = _pick(preset, quick=min(usual // 20, 50), default=usual, paper=20 * usual)
    if len(model.subset.groups) >= 13:  # from 12x2 on, the strip engine is the cheaper one
        return _point(preset, model, samples, ChainOptions(warmup=10), "strip")
    return _point(preset, model, samples, _strong_coupling(model))


def _gauge_action(preset: str) -> Iterator[Task]:
    counts = {
        "6x2": _pick(preset, quick=40, default=6000, paper=100_000),
        "2x6": _pick(preset, quick=20, default=1000, paper=10_000),
    }
    options = ChainOptions(observables=())
    points = (
        _point(preset, read_model(lattice, mu=paper.MU, beta=beta), samples, options)
        for lattice, samples in counts.items()
        for beta in paper.GAUGE_ACTION
    )
    yield Sampling("gauge-action", tuple(points))


def _positivity(preset: str) -> Iterator[Task]:
    fields = _pick(preset, quick=4, default=200, paper=200)
    for lattice in ("2x2x2", "4x2x2", "2x2x2x2"):
        yield Search(f"positivity-{lattice}", read_model(lattice, mu=paper.MU), fields)


def _beyond(preset: str) -> Iterator[Task]:
    yield Sampling("strips", tuple(_strips(preset)))
    yield Sampling("coupling", tuple(_coupling(preset)))
    yield from _searches(preset)


def _strips(preset: str) -> Iterator[Request]:
    samples = _pick(preset, quick=20, default=400, paper=8000)
    for nt in (16,) if preset == "quick" else (16, 32, 64):
        options = ChainOptions(warmup=10, canonical=True)
        yield _point(preset, read_model(f"{nt}x2", mu=ONSET), samples, options, "strip")


def _coupling(preset: str) -> Iterator[Request]:
    usual = {2: 2000, 4: 2000, 6: 2000, 8: 2000, 10: 1000, 16: 200, 32: 100}  # samples, by Nt
    counts = _pick(
        preset,
        quick=dict.fromkeys((2, 4, 6), 40),
        default=usual,
        paper={nt: 20 * samples for nt, samples in usual.items()},
    )
    for beta in (0, 6) if preset == "quick" else (0, 2, 4, 6):
        for nt, samples in counts.items():
            model = read_model(f"{nt}x2", mu=paper.MU, beta=beta)
            options = ChainOptions(warmup=100 if nt < 16 else 16, observables=())
            yield _point(preset, model, samples, options)
            quenched = ChainOptions("phase-quenched", warmup=30, observables=())
            yield _point(
                preset,
                model.with_subset("none"),
                4 * samples,
                quenched,
            )


def _searches(preset: str) -> Iterator[Search]:
    for name, (model, starts, evaluations) in _SEARCHES.items():
        if preset != "quick":
            more = 4 if preset == "paper" else 1
            yield Search(f"search-{name}", model, 20 * more, starts * more, evaluations * more)
        elif len(model.subset.groups) <= 7:
            yield Search(f"search-{name}", model, 4, 2, 30)


PARTS: dict[str, Callable[[str], Iterator[Task]]] = {
    "table": _table,
    "density": _density,
    "gauge-action": _gauge_action,
    "positivity": _positivity,
    "beyond": _beyond,
}
