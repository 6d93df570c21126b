"""Observables with their fluctuations, in pyerrors' own JSON format.

A point is an ensemble and a chain a replica, named by its stream. Steps keep their numbers. So two
exports are correlated just where they should be.

pyerrors takes the fluctuations about each replica's own mean, which makes the errors of short
chains too small. Those are joined into one replica, with gaps that no autocorrelation spans.
"""

import hashlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcsubset.analysis.canonical import COLUMN, canonical_ratios
from hpcsubset.analysis.estimates import FEWEST_STEPS, Estimate, Fluctuations
from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.analysis.observables import chains_with, observables
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.analysis.tables import label
from hpcsubset.storage.files import replacing
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord
from hpcsubset.version import VERSION

SUFFIXES = (".json", ".json.gz")

_WINDOW = 12  # in tau_int: the steps' worth of variance that the mean of a replica takes away
_LARGEST_LOSS = 0.05  # of the variance
_SQUARABLE = 1e150  # pyerrors squares the fluctuations


def write_pyerrors(points: Sequence[tuple[PointRecord, PointAnalysis]], path: Path) -> None:
    """For `load_json_dict` of pyerrors: {point: {"parameters", "observables", "canonical"}}."""
    content = {label(result.parameters): _entry(record, result) for record, result in points}
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        load_pyerrors().input.json.dump_dict_to_json(
            content, str(temporary), f"hpcsubset {VERSION}", indent=0, gz=path.suffix == ".gz"
        )


def _entry(record: PointRecord, result: PointAnalysis) -> dict[str, Any]:
    ensemble = _Ensemble(record, result)
    entry: dict[str, Any] = {"parameters": result.parameters}
    entry["observables"] = {
        name: ensemble.observable(name, series, chains_with(record, name), result.observables[name])
        for name, series in observables(record).items()
        if series.has_error and result.observables[name].error is not None
    }
    if result.canonical is not None and (ratios := canonical_ratios(record)):
        chains = chains_with(record, COLUMN)
        entry["canonical"] = {
            str(b): ensemble.observable(f"Z_{b}", series, chains, result.canonical[b])
            for b, series in ratios.resolved.items()
            if 1 / _SQUARABLE < abs(series.value) < _SQUARABLE
        }
    return entry


class _Ensemble:
    """The replicas of one point."""

    def __init__(self, record: PointRecord, result: PointAnalysis) -> None:
        self._name, chains = label(result.parameters), chains_with(record, "sign")
        self._starts: dict[tuple[int, ...], int] = {}  # of the chains in a joint replica
        taus = [each.tau_int or 0.5 for each in result.observables.values() if each.statistical]
        lost_steps = (len(chains) - 1) * _WINDOW * max(taus, default=0.5)
        is_short = any(chain.steps < FEWEST_STEPS for chain in chains)
        if chains and (is_short or lost_steps > _LARGEST_LOSS * result.steps):
            stride = 2 * max(int(chain.history["step"][-1]) for chain in chains)
            streams = sorted(chain.stream for chain in chains)
            self._starts = {stream: number * stride for number, stream in enumerate(streams)}

    def observable(
        self, name: str, series: Fluctuations, chains: Sequence[ChainRecord], ours: Estimate
    ) -> Any:
        """What the Gamma method cannot find of our error is added as an independent one."""
        pyerrors = load_pyerrors()
        samples = [series.value + deltas for deltas in series.chains]
        steps = [self._starts.get(c.stream, 0) + c.history["step"].astype(int) for c in chains]
        replicas = ["_".join(map(str, chain.stream)) for chain in chains]
        if self._starts:
            order = np.concatenate(steps).argsort()
            samples, steps = [np.concatenate(samples)[order]], [np.concatenate(steps)[order]]
            replicas = [f"joined_{hashlib.sha256(repr(self._starts).encode()).hexdigest()[:12]}"]
        names = [f"{self._name}|r{replica}" for replica in replicas]
        found = pyerrors.Obs(samples, names, idl=[each.tolist() for each in steps])
        if ours.error and ours.varies:
            found.gamma_method(S=2.0, tau_exp=0.0)
            missing = ours.error**2 - found.dvalue**2
            if missing > 2 * _LARGEST_LOSS * ours.error**2:
                source = f"{self._name} {name} {math.sqrt(missing):.6e}"
                found += math.sqrt(missing) * pyerrors.cov_Obs(0.0, 1.0, source)
        return found
