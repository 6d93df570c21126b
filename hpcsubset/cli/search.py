"""Look for link fields whose subset has a negative weight.

Draws random fields, then minimises Re sigma / abs_mean over the links and mu from some of them.
With --mu, that stays fixed. The worst field is saved for `hpcsubset weight`. A search that finds
no negative weight proves nothing.
"""

import secrets
from pathlib import Path

from hpcsubset.cli.output import STOPPED
from hpcsubset.inputs import values
from hpcsubset.inputs.options import Given, over_stored
from hpcsubset.parallel.world import world
from hpcsubset.progress import note, progress_meter
from hpcsubset.search.folder import stored_settings
from hpcsubset.search.job import run_search
from hpcsubset.search.result import SearchResult
from hpcsubset.search.settings import SearchSettings
from hpcsubset.text import print_json, table

_ROWS = 12
_DENOMINATORS = {"abs_mean": "abs_mean", "canonical": "(sum of |canonical terms|)"}


def execute(given: Given) -> int:
    settings = world().on_root(lambda: _settings(given))
    with progress_meter("evaluation", quiet="quiet" in given) as show:
        result = run_search(settings, show)
    if given.get("json"):
        print_json(result.summary())
    elif result.state.worst():
        print(_report(result))
    if not result.finished:
        command = f"hpcsubset search --output {values.shell_word(settings.output)} --resume"
        note(f"stopped by {result.reason}; to continue: {command}")
    return 0 if result.finished else STOPPED


def _settings(given: Given) -> SearchSettings:
    """The flags, over the parameters of the search that is resumed."""
    output = given.get("output", Path("search"))
    stored = stored_settings(output) if given.get("resume") else None
    parameters = stored.parameters() if stored else {"seed": secrets.randbits(32)}
    return SearchSettings.from_parameters(over_stored(parameters, given), output)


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
    check = result.state.check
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
