"""Observables with their fluctuations, in pyerrors' own JSON format.

A point is an ensemble and a chain a replica, named by its stream. Steps keep their numbers. So two
exports are correlated just where they should be.

pyerrors takes the fluctuations about each replica's own mean, which makes the errors of short
chains too small. Those are joined into one replica, with a gap as long as the chain after each.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from hpcsubset.analysis.estimates import ByChain, ChainId, Estimate, fluctuations_of, steps_by_point
from hpcsubset.analysis.gamma import FEWEST_STEPS
from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.analysis.observables import by_chain
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.display.names import label
from hpcsubset.errors import InputError
from hpcsubset.memory import shortage
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.files import replacing
from hpcsubset.version import VERSION

SUFFIXES = (".json", ".json.gz")

_WINDOW = 12  # in tau_int: the steps' worth of variance that the mean of a replica takes away
_LARGEST_LOSS = 0.05  # of the variance
_SQUARABLE = 1e150  # pyerrors squares the fluctuations
_BYTES_PER_NUMBER = 300  # that pyerrors holds while it writes, by measurement


def write_pyerrors(results: Sequence[PointAnalysis], path: Path) -> None:
    """For `load_json_dict` of pyerrors. Each point has its parameters and its observables."""
    chosen = [(result, _exported(result)) for result in results]
    count = sum(len(part) * result.steps for result, parts in chosen for part in parts.values())
    pressures = sum("pressure" in parts["observables"] for _, parts in chosen)
    count += pressures * sum(result.steps for result in results) // 2
    if not count:
        raise InputError(f"no result has an error yet, so there is nothing for {path}: add steps")
    if cause := shortage(
        _BYTES_PER_NUMBER * count, "the steps", "export fewer points with --select"
    ):
        raise InputError(f"the export for pyerrors {cause}")
    ensembles = {chain[:2]: each for each in map(_Ensemble, results) for chain in each.chains}
    content = {
        label(result.parameters): {"parameters": result.parameters}
        | {
            key: {str(n): _observable(x, ensembles) for n, x in part.items()}
            for key, part in parts.items()
        }
        for result, parts in chosen
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        load_pyerrors().input.json.dump_dict_to_json(
            content, str(temporary), f"hpcsubset {VERSION}", indent=0, gz=path.suffix == ".gz"
        )


def _exported(result: PointAnalysis) -> dict[str, dict[Any, Estimate]]:
    def is_sound(each: Estimate) -> bool:
        is_squarable = not each.value or 1 / _SQUARABLE < abs(each.value) < _SQUARABLE
        return each.error is not None and is_squarable

    parts: dict[str, Mapping[Any, Estimate] | None]
    parts = {name: getattr(result, name) for name in ("observables", "canonical", "cumulants")}
    return {
        key: {name: each for name, each in part.items() if is_sound(each)}
        for key, part in parts.items()
        if part is not None
    }


class _Ensemble:
    """The replicas of one point."""

    def __init__(self, result: PointAnalysis) -> None:
        self._name = label(result.parameters)
        self.chains = sorted(
            by_chain(result.sources[0], "sign"), key=lambda chain: str(chain.stream)
        )
        taus = [each.tau_int or 0.5 for each in result.observables.values() if each.statistical]
        lost_steps = (len(self.chains) - 1) * _WINDOW * max(taus, default=0.5)
        is_short = any(len(chain.steps) < FEWEST_STEPS for chain in self.chains)
        self._starts: dict[Hashable, int] = {}  # of the chains in a joint replica
        if is_short or lost_steps > _LARGEST_LOSS * result.steps:
            starts = accumulate((2 * chain.steps[-1] for chain in self.chains), initial=0)
            self._starts = dict(zip((chain.stream for chain in self.chains), starts, strict=False))

    def mean(self, deltas: ByChain) -> Any:
        """Of these fluctuations, or None if pyerrors would refuse so few."""
        chains = sorted(deltas, key=lambda chain: str(chain.stream))
        samples = [deltas[chain] for chain in chains]
        steps = [self._starts.get(chain.stream, 0) + np.asarray(chain.steps) for chain in chains]
        replicas = ["_".join(map(str, np.ravel(np.array(chain.stream)))) for chain in chains]
        if self._starts:
            samples, steps = [np.concatenate(samples)], [np.concatenate(steps)]
            replicas = [f"joined_{hashlib.sha256(repr(self._starts).encode()).hexdigest()[:12]}"]
        names = [f"{self._name}|r{replica}" for replica in replicas]
        if min(map(len, samples)) < FEWEST_STEPS:
            return None
        return load_pyerrors().Obs(samples, names, idl=[each.tolist() for each in steps])


def _observable(ours: Estimate, ensembles: Mapping[Any, _Ensemble]) -> Any:
    """What the Gamma method cannot find of our error is added as an independent one."""
    series, pyerrors = fluctuations_of(ours), load_pyerrors()
    parts: dict[_Ensemble, dict[ChainId, Reals]] = defaultdict(dict)
    for chain, own in series.deltas.items():
        parts[ensembles[chain[:2]]][chain] = own
    means: list[Any] = []
    for ensemble, deltas in parts.items():
        ((point, steps),) = steps_by_point(deltas).items()
        if (mean := ensemble.mean(deltas)) is not None:
            means.append((mean - mean.value) * (steps / steps_by_point(series.deltas)[point]))
    for source, size in series.offsets.items():
        name = hashlib.sha256(repr(source).encode()).hexdigest()[:12]
        means.append(size * pyerrors.cov_Obs(0.0, 1.0, f"systematic {name}"))
    found: Any = series.value + sum(means or [pyerrors.cov_Obs(0.0, 0.0, "exact")])
    if ours.error and ours.varies:
        found.gamma_method(S=2.0, tau_exp=0.0)
        missing = ours.error**2 - found.dvalue**2
        if missing > 2 * _LARGEST_LOSS * ours.error**2:
            source = f"rest of the error of {series.value:.12e}"
            found += math.sqrt(missing) * pyerrors.cov_Obs(0.0, 1.0, source)
    return found
