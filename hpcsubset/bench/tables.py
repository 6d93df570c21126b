"""The benchmark's results as titled tables."""

from collections.abc import Iterator

from hpcsubset.analysis.estimates import Estimate
from hpcsubset.bench.members import MemberTime
from hpcsubset.bench.suite import MU, Results

Table = tuple[str, list[list[str]]]  # a title, and rows of which the first is the head


def tables(results: Results) -> Iterator[Table]:
    """Those of the parts that were measured."""
    of_sums = _members, _peak, _strip, _memory, _scaling, _forecast
    for make in (*of_sums, _steps, _shares, _rates, _chains, _errors):
        title, rows = make(results)
        if len(rows) > 1:
            yield title, rows


def engine_label(time: MemberTime) -> str:
    return f"{time.engine} {time.isa}" if time.isa else time.engine


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def _members(results: Results) -> Table:
    labels = list(dict.fromkeys(map(engine_label, results.member_times)))
    cells: dict[tuple[str, str, str], dict[str, str]] = {}
    for time in results.member_times:
        row = cells.setdefault((time.lattice, f"{time.mass:g}", f"{time.beta:g}"), {})
        row[engine_label(time)] = _figure(time.ns_per_member) + "*" * (time.timed_share < 1)
    return (
        f"Nanoseconds per member, one core, full subsets at mu = {MU} (*: timed on a part)",
        [["lattice", "mass", "beta", *labels]]
        + [[*key, *(row.get(label, "-") for label in labels)] for key, row in cells.items()],
    )


def _peak(results: Results) -> Table:
    return "The tree's share of this core's multiply-add peak, on 4x4", [
        ["build", "peak, 1e9/s", "massless", "massive"],
        *(
            [
                peak.isa,
                _figure(peak.multiply_adds_per_second / 1e9),
                f"{peak.massless_share:.0%}",
                f"{peak.massive_share:.0%}",
            ]
            for peak in results.peak
        ),
    ]


def _strip(results: Results) -> Table:
    lengths = sorted({time.nt for time in results.strip})
    rows: dict[tuple[str, str], list[str]] = {}
    for time in sorted(results.strip, key=lambda time: time.nt):
        key = f"{time.mass:g}", f"{time.beta:g}"
        rows.setdefault(key, []).append(_figure(1e3 * time.seconds))
    return "Milliseconds for a weight on the strip engine", [
        ["mass", "beta", *(f"{nt}x2" for nt in lengths)],
        *([*key, *times] for key, times in rows.items()),
    ]


def _memory(results: Results) -> Table:
    return "Peak memory of a rank, after one whole weight on all ranks", [
        ["lattice", "engine", "MB", "seconds"],
        *([m.lattice, m.engine, f"{m.megabytes:.0f}", _figure(m.seconds)] for m in results.memory),
    ]


def _scaling(results: Results) -> Table:
    return "Scaling, of one shared weight and of one chain for each rank", [
        ["work", "lattice", "ranks", "seconds", "speed-up"],
        *(
            [s.work, s.lattice, str(s.ranks), _figure(s.seconds), f"{s.speedup:.2f}"]
            for s in results.scaling
        ),
    ]


def _forecast(results: Results) -> Table:
    measured = {
        (s.lattice, s.ranks): f"{s.speedup / s.ranks:.0%}"
        for s in results.scaling
        if s.work == "weight"
    }
    return "A MODEL of the scaling, from measured work items, serial parts and messages", [
        ["work", "lattice", "ranks", "seconds", "efficiency", "measured"],
        *(
            [
                "step" if f.observables else "weight",
                f.lattice,
                str(f.ranks),
                _figure(f.seconds),
                f"{f.efficiency:.0%}",
                "-" if f.observables else measured.get((f.lattice, f.ranks), "-"),
            ]
            for f in results.forecasts
        ),
    ]


def _steps(results: Results) -> Table:
    return "A step with all observables against a bare weight", [
        ["case", "weight, ms", "step, ms", "ratio", "acceptance"],
        *(
            [
                name,
                _figure(1e3 * cost.weight_seconds),
                _figure(1e3 * cost.step_seconds),
                f"{cost.ratio:.2f}",
                f"{cost.acceptance:.2f}",
            ]
            for name, cost in results.steps.items()
        ),
    ]


def _shares(results: Results) -> Table:
    return "The interpreter's share of a step", [
        ["case", "step, us", "interpreter"],
        *(
            [name, _figure(1e6 * share.step_seconds), f"{share.share:.0%}"]
            for name, share in results.interpreter.items()
        ),
    ]


def _rates(results: Results) -> Table:
    return "Independent samples per second on 4x2x2", [
        ["proposal", "updates", "acceptance", "steps", "tau_int", "samples/s"],
        *(
            [
                rate.proposal,
                str(rate.updates or "tuned"),
                f"{rate.acceptance:.2f}",
                str(rate.steps),
                f"{rate.tau_int:.2f} +- {rate.tau_error:.2f}",
                _figure(rate.samples_per_second),
            ]
            for rate in results.proposals
        ),
    ]


def _chains(results: Results) -> Table:
    return "Chains with all observables, per second on one core", [
        ["case", "steps", "independent plaquettes"],
        *(
            [name, _figure(rate.steps_per_second), _figure(rate.plaquettes_per_second)]
            for name, rate in results.chains.items()
        ),
    ]


def _errors(results: Results) -> Table:
    rows = [["lattice", "beta", "subset", "sign", "gain", "auto", "plain reweighting"]]
    for each in results.time_to_error:
        sign = str(Estimate(each.sign, each.sign_error))
        figures = map(_figure, (each.gain, each.seconds, each.plain_seconds))
        rows.append([each.lattice, f"{each.beta:g}", each.subset, sign, *figures])
    return f"Seconds of one core to 1% on the density, at mu = {MU} and m = 0", rows
