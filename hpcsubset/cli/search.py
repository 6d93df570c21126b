"""Look for link fields whose subset has a negative weight.

Draws random fields, then minimises Re sigma / abs_mean over the links and mu from some of them.
With --mu, that stays fixed. The worst field is saved for `hpcsubset weight`. A search that finds
no negative weight proves nothing.
"""

import secrets
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

from hpcsubset.cli import flags
from hpcsubset.cli.output import STOPPED, note, print_json, table
from hpcsubset.cli.progress import progress_meter
from hpcsubset.inputs import values
from hpcsubset.inputs.keys import KEYS
from hpcsubset.parallel.world import world
from hpcsubset.search.folder import stored_settings
from hpcsubset.search.job import run_search
from hpcsubset.search.result import SearchResult
from hpcsubset.search.settings import COUNTS, SearchSettings

_ROWS = 12
_COUNT_MEANINGS = {
    "fields": "random fields to draw",
    "starts": "minimisations, from the first random fields",
    "evaluations": "of the ratio and its gradient, at most, in each",
}
_DENOMINATORS = {"abs_mean": "abs_mean", "canonical": "(sum of |canonical terms|)"}


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_physics_flags(parser)
    (mu,) = (action for action in parser._actions if action.dest == "mu")
    mu.help = "hold the quark chemical potential at this value (default: minimise over it)"
    flags.add_engine_flags(parser)
    group = parser.add_argument_group("search")
    for name, (least, most) in COUNTS.items():
        group.add_argument(
            f"--{name}",
            type=flags.typed(partial(values.whole, least=least, most=most), name),
            help=f"{_COUNT_MEANINGS[name]} (default {getattr(SearchSettings, name)})",
        )
    for name in ("seed", "checkpoint_every", "wall_time"):
        key = KEYS[name]
        group.add_argument(
            f"--{name.replace('_', '-')}", type=flags.typed(key.read, name), help=key.meaning
        )
    group.add_argument(
        "--output",
        type=flags.typed(values.path, "output"),
        default=Path("search"),
        help="the folder for the checkpoint and the worst field (default search)",
    )
    group.add_argument(
        "--resume",
        action="store_true",
        help="continue or extend the search in that folder if there is one, and start it otherwise",
    )
    group.add_argument("--quiet", action="store_true", help="print no progress")
    flags.add_json_flag(parser)


def execute(arguments: Namespace) -> int:
    settings = world().on_root(lambda: _settings(arguments))
    with progress_meter("evaluation", quiet=arguments.quiet) as show:
        result = run_search(settings, show)
    if arguments.json:
        print_json(result.summary())
    elif result.ledger.worst():
        print(_report(result))
    if not result.finished:
        note(f"stopped by {result.reason}: continue with --resume --output {settings.output}")
    return 0 if result.finished else STOPPED


def _settings(arguments: Namespace) -> SearchSettings:
    """The flags, over the parameters of the search that is resumed."""
    stored = stored_settings(arguments.output) if arguments.resume else None
    given = stored.parameters() if stored else {"seed": secrets.randbits(32)}
    typed = {name: value for name, value in vars(arguments).items() if value is not None}
    if stored and arguments.engine == "auto":
        del typed["engine"]
    merged = Namespace(**vars(arguments) | given | typed)
    own = ("seed", *COUNTS, "engine", "isa", "resume", "checkpoint_every", "wall_time")
    chosen: dict[str, Any] = {n: v for n in own if (v := getattr(merged, n)) is not None}
    return SearchSettings(
        flags.model_from(merged), arguments.output, fixed_mu=merged.mu is not None, **chosen
    )


def _report(result: SearchResult) -> str:
    parameters = result.settings.parameters()
    named = (f"{name} {'free' if value is None else value}" for name, value in parameters.items())
    lines = [", ".join(named), f"ratio = Re sigma / {_DENOMINATORS[result.denominator]}"]
    if result.random_ratio is not None:
        lines.append(
            f"\n{len(result.random_ratios)} random fields: {result.random_negatives} negative, "
            f"smallest ratio {result.random_ratio:.6g}"
        )
    if result.starts:
        lines.append(f"\n{_starts_table(result)}")
    return "\n".join(
        [
            *lines,
            f"\nsmallest ratio {result.ratio:.6g} (rounding {result.worst.ratio.rounding:.1g}) "
            f"at mu = {result.mu:.6g}",
            _verdict(result),
            f"\nTo evaluate that field:\n  {result.command}",
        ]
    )


def _starts_table(result: SearchResult) -> str:
    descents = sorted(result.starts, key=lambda descent: descent.best.rank())
    rows = [
        (
            descent.best.number,
            f"{descent.first_ratio:.6g}",
            f"{descent.best.ratio.value:.6g}",
            f"{descent.best.mu:.4f}",
            descent.evaluations,
            "yes" if descent.converged else "no",
        )
        for descent in descents[:_ROWS]
    ]
    text = table([("start", "first ratio", "ratio", "mu", "evaluations", "converged"), *rows])
    more = len(descents) - len(rows)
    return f"{text}\nand {more} more, which --json lists" if more else text


def _verdict(result: SearchResult) -> str:
    check = result.ledger.check
    if result.verdict == "positive":
        return "No negative weight was found. That is no proof that there is none."
    if check is None:
        cause = (
            "the search stopped before the check"
            if result.worst.ratio.sign
            else "rounding hides the sign"
        )
        return f"Not confirmed: {cause}."
    second = f"{check.method} gives {check.ratio.value:.6g} (rounding {check.ratio.rounding:.1g})"
    return (
        f"{'NEGATIVE, confirmed' if result.verdict == 'negative' else 'Not confirmed'}: {second}."
    )
