"""The benchmark's results as titled tables."""

from collections.abc import Iterable, Iterator

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.bench.members import MemberTime
from hpcsubset.bench.suite import MU, Results

Cells = dict[str, object]  # one row, by the headings of its columns


def tables(results: Results) -> Iterator[tuple[str, list[list[str]]]]:
    """For each table that was measured: its title, and its rows under their headings."""
    for title, found in _contents(results).items():
        if rows := list(found):
            headings = list(dict.fromkeys(heading for row in rows for heading in row))
            yield title, [headings, *([_text(row.get(each)) for each in headings] for row in rows)]


def engine_label(time: MemberTime) -> str:
    return f"{time.engine} {time.isa}" if time.isa else time.engine


def _contents(results: Results) -> dict[str, Iterable[Cells]]:
    """A table for each field of `results`."""
    measured = {
        (s.lattice, s.ranks): f"{s.speedup / s.ranks:.0%}"
        for s in results.scaling
        if s.work == "weight"
    }
    return {
        f"Nanoseconds per member of a full subset at mu = {MU} (*: timed on a part)": _joined(
            {"lattice": t.lattice, "mass": f"{t.mass:g}", "beta": f"{t.beta:g}"}
            | {engine_label(t): _text(t.ns_per_member) + ("*" if t.timed_share < 1 else "")}
            for t in results.member_times
        ),
        "The tree's share of this core's multiply-add peak, on 4x4": (
            {"build": p.isa, "peak, 1e9/s": p.multiply_adds_per_second / 1e9}
            | {"massless": f"{p.massless_share:.0%}", "massive": f"{p.massive_share:.0%}"}
            for p in results.peak
        ),
        "Milliseconds for a weight on the strip engine": _joined(
            {"mass": f"{t.mass:g}", "beta": f"{t.beta:g}", f"{t.nt}x2": 1e3 * t.seconds}
            for t in results.strip
        ),
        "Peak memory of a rank, after one whole weight on all ranks": (
            {"lattice": m.lattice, "engine": m.engine, "MB": m.megabytes, "seconds": m.seconds}
            for m in results.memory
        ),
        "Scaling, of one shared weight and of one chain for each rank": (
            {"work": s.work, "lattice": s.lattice, "ranks": s.ranks, "seconds": s.seconds}
            | {"speed-up": f"{s.speedup:.2f}"}
            for s in results.scaling
        ),
        "A MODEL of the scaling, from measured work items, serial parts and messages": (
            {"work": "step" if f.observables else "weight", "lattice": f.lattice, "ranks": f.ranks}
            | {"seconds": f.seconds, "efficiency": f"{f.efficiency:.0%}"}
            | {"measured": None if f.observables else measured.get((f.lattice, f.ranks))}
            for f in results.forecasts
        ),
        "A step with all observables against a bare weight": (
            {"case": case, "weight, ms": 1e3 * s.weight_seconds, "step, ms": 1e3 * s.step_seconds}
            | {"ratio": s.ratio, "acceptance": f"{s.acceptance:.2f}"}
            for case, s in results.steps.items()
        ),
        "The interpreter's share of a step": (
            {"case": case, "step, us": 1e6 * s.step_seconds, "interpreter": f"{s.share:.0%}"}
            for case, s in results.interpreter.items()
        ),
        "Independent samples per second on 4x2x2": (
            {"proposal": r.proposal, "updates": r.updates or "tuned"}
            | {"acceptance": f"{r.acceptance:.2f}", "steps": r.steps}
            | {"tau_int": f"{r.tau_int:.2f} +- {r.tau_error:.2f}"}
            | {"samples/s": r.samples_per_second}
            for r in results.proposals
        ),
        "Chains with all observables, per second on one core": (
            {"case": case, "steps": r.steps_per_second}
            | {"independent plaquettes": r.plaquettes_per_second}
            for case, r in results.chains.items()
        ),
        f"Seconds of one core to 1% on the density, at mu = {MU} and m = 0": (
            {"lattice": t.lattice, "beta": f"{t.beta:g}", "subset": t.subset}
            | {"sign": Estimate(t.sign, t.sign_error), "gain": t.gain}
            | {"auto": t.seconds, "plain reweighting": t.plain_seconds}
            for t in results.time_to_error
        ),
        "The gain of auto over plain reweighting, and its seconds to 1% on the density": (
            {"lattice": t.lattice, "beta": f"{t.beta:g}", "mass": f"{t.mass:g}", "mu": f"{t.mu:g}"}
            | {"subset": t.subset, "updates": t.updates or "tuned"}
            | {"sign": Estimate(t.sign, t.sign_error), "gain": t.gain, "seconds": t.seconds}
            for t in results.gains
        ),
        "Measuring only the goal: error^2 x seconds, and the gain over the settings of 0.3.0": (
            {"goal": t.goal, "lattice": t.lattice, "beta": f"{t.beta:g}", "mu": f"{t.mu:g}"}
            | {"subset": t.subset, "updates": t.updates or "tuned"}
            | {"step (ms)": 1e3 * t.step_seconds, "effort": t.effort, "gain": t.gain}
            for t in results.tuning
        ),
    }


def _joined(rows: Iterable[Cells]) -> Iterable[Cells]:
    """Rows that differ only in their last cell become one row."""
    joined: dict[tuple[object, ...], Cells] = {}
    for row in rows:
        joined.setdefault(tuple(row.values())[:-1], {}).update(row)
    return joined.values()


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
    return "-" if value is None else str(value)
