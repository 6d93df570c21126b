"""The chains of each parameter point, gathered from all files that hold it."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsubset.analysis.observables import log_weights
from hpcsubset.errors import InputError
from hpcsubset.inputs.model_input import identity, physics
from hpcsubset.physics.model import Model
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord, RunRecord


class _Source(NamedTuple):
    path: Path
    notes: tuple[str, ...]
    record: PointRecord


def scan_in_mu(model: Model) -> Hashable:
    """The same for models whose physics differs in mu alone."""
    return physics(replace(model, mu=0.0))


def merge(runs: Sequence[tuple[Path, RunRecord]]) -> list[tuple[PointRecord, list[str]]]:
    """Each point with the chains of all files, and warnings, in the order of first appearance.

    Engines and proposals may differ within a point, since they sample one distribution. In the
    phase-quenched ensemble so do all subsets, and those that `auto` chose are merged too. Subsets
    that the user named stay apart, so that they can be compared.
    """
    sources = [_Source(path, run.notes, record) for path, run in runs for record in run.points]
    automatic = {
        identity(record.model)
        for _, _, record in sources
        if "subset" in record.point.automatic and record.ensemble.is_same_for_all_subsets
    }
    groups: dict[Hashable, list[_Source]] = defaultdict(list)
    for source in sources:
        model, ensemble = source.record.model, source.record.ensemble
        is_free = ensemble.is_same_for_all_subsets and identity(model) in automatic
        groups[physics(model), ensemble, None if is_free else model.subset.name].append(source)
    rivals: dict[Hashable, list[_Source]] = defaultdict(list)
    for group in groups.values():
        group.sort(key=lambda each: each.path)
    for first, *_ in sorted(groups.values(), key=lambda group: group[0].path):
        rivals[physics(first.record.model)].append(first)
    merged = []
    for group in groups.values():
        record, warnings = _merged(group)
        merged.append((record, [*warnings, *_kept_apart(group, rivals[physics(record.model)])]))
    return merged


def _kept_apart(group: Sequence[_Source], rivals: Sequence[_Source]) -> Iterator[str]:
    """Why another file's results for the same physics have a row of their own."""
    own, paths = group[0].record, {source.path for source in group}
    for path, _, other in rivals:
        if path in paths or not any(chain.steps for chain in other.chains):
            continue
        if other.ensemble == own.ensemble and own.ensemble.is_same_for_all_subsets:
            cause = "a subset that was named keeps its own row"
        else:
            cause = "the chains sample different weights"
        yield (
            f"not merged with the same physics in {path}, since {cause}: take a weighted mean of "
            "the observables, or add statistics with the same --subset and --ensemble"
        )


def _merged(sources: Sequence[_Source]) -> tuple[PointRecord, list[str]]:
    """A chain that several files hold counts once. The order of the files changes nothing."""
    copies: dict[tuple[int, ...], list[tuple[_Source, ChainRecord]]] = defaultdict(list)
    warnings: list[str] = []
    for source in sources:
        path, damage, record = source
        warnings += damage
        if (done := record.steps) < (planned := record.point.steps * len(record.chains)):
            warnings.append(f"{path} is unfinished, with {done} of this point's {planned} steps")
        for chain in record.chains:
            copies[chain.stream].append((source, chain))
    chains = [_longest(copies[stream], warnings) for stream in sorted(copies)]
    steps, by_subset = Counter[str](), defaultdict(list)
    for _, chain in chains:
        steps[chain.subset.name] += chain.steps
        by_subset[chain.subset.name].append(chain)
    main = max(sorted(steps), key=steps.__getitem__)
    own = (pair for pair in chains if pair[1].subset.name == main)
    record = max(own, key=lambda pair: pair[1].steps)[0].record
    kept = by_subset.pop(main)
    others = [chain for found in by_subset.values() for chain in _levelled(found, kept)]
    if others:
        shares = ", ".join(f"{name} ({count} steps)" for name, count in steps.most_common())
        warnings.append(f"auto chose different subsets, whose chains are merged: {shares}")
    targets = dict.fromkeys(t for each in sources for t in each.record.point.targets)
    point = replace(record.point, targets=tuple(sorted(targets)))
    return PointRecord(point, (*kept, *others)), list(dict.fromkeys(warnings))


def _longest(
    copies: Sequence[tuple[_Source, ChainRecord]], warnings: list[str]
) -> tuple[_Source, ChainRecord]:
    """Of the copies of one chain, with the columns of all that are as long."""
    source, longest = max(copies, key=lambda pair: pair[1].steps)
    history = dict(longest.history)
    for other, chain in (pair for pair in copies if pair[1] is not longest):
        is_same = _begin_alike(longest, chain)
        warnings.append(same_stream(source.path, other.path, source.record.model, is_same=is_same))
        if chain.steps == longest.steps:
            history = chain.history | history
        elif chain.steps and (lost := chain.history.keys() - longest.history.keys()):
            warnings.append(
                f"only the shorter copy in {other.path} has measured {min(lost)}, which is left "
                "out: analyse that file alone for it, or resume it to the same length"
            )
    return source, replace(longest, history=history)


def same_stream(first: Path, second: Path, model: Model, *, is_same: bool) -> str:
    """The warning for two chains of one random stream. Different ones are refused."""
    if not is_same:
        raise InputError(
            f"{first} and {second} hold different chains of the same random stream at lattice "
            f"{model.lattice}, mu = {model.mu:g}, which are not independent: leave one out, or "
            "run it with another --seed"
        )
    return f"{first} and {second} hold the same chain, which is counted once"


def _begin_alike(first: ChainRecord, second: ChainRecord) -> bool:
    """Whether the shorter is the start of the longer, except for another machine's rounding."""
    steps = min(first.steps, second.steps)
    return all(
        np.allclose(first.history[name][:steps], second.history[name][:steps], equal_nan=True)
        for name in ("sign", "log_weight")
    )


def _levelled(chains: Sequence[ChainRecord], like: Sequence[ChainRecord]) -> list[ChainRecord]:
    """The mean of `log_weight` depends on the subset, and a gap would look like a slow mode."""
    started = [chain for chain in chains if chain.steps]
    if not started:
        return []
    shift = _typical_log_weight(like) - _typical_log_weight(started)
    return [
        replace(chain, history=chain.history | {"log_weight": chain.history["log_weight"] + shift})
        for chain in started
    ]


def _typical_log_weight(chains: Sequence[ChainRecord]) -> float:
    return float(
        np.concatenate([log_weights(each.history) for each in chains if each.steps]).mean()
    )
