"""The pressure (ln Z(mu) - ln Z(0)) / V along every scan in real or imaginary mu from 0.

Between two points of the phase-quenched ensemble it changes by the change of ln(sign) / V and the
integral of the phase-quenched density, so that the points between them need no resolved sign. In
every other interval it changes by the integral of the density.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcsubset.analysis.correlations import correlated
from hpcsubset.analysis.estimates import Estimate
from hpcsubset.analysis.merging import scan_in_mu
from hpcsubset.analysis.observables import observables
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.analysis.quadrature import quadrature
from hpcsubset.analysis.reweighting import mu_text
from hpcsubset.analysis.warnings import NeedsSteps, far_from_exact, is_resolved
from hpcsubset.exact.solver import exact_result
from hpcsubset.inputs.values import rounded
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals
from hpcsubset.sampling.ensembles import ENSEMBLES
from hpcsubset.storage.runs.run_file import PointRecord

# What a point contributes: ln(sign) / V, and the slopes of ln Z / V and of its phase-quenched
# partner along the scan.
_LOG_SIGN, _SLOPE, _QUENCHED_SLOPE = range(3)
_TOO_COARSE = 2  # the error of the integration over the statistical one


class _Node(NamedTuple):
    """A point of a scan, with its three contributions. One that it cannot give is NaN."""

    row: int  # among all points
    distance: float  # from mu = 0
    values: Reals
    covariance: Reals

    def has(self, contribution: int) -> bool:
        return not math.isnan(self.values[contribution])


_ORIGIN = _Node(-1, 0.0, np.zeros(3), np.zeros((3, 3)))  # the determinant is positive at mu = 0


class _Integral(NamedTuple):
    pressure: Estimate
    worst: tuple[float, float]  # the interval with the largest error of the integration


def with_pressure(
    records: Sequence[PointRecord], results: Sequence[PointAnalysis], exact: str
) -> list[PointAnalysis]:
    """The results, each with its pressure or the reason why it has none, if it is in a scan."""
    scans: dict[Hashable, dict[complex, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, result in enumerate(results):
        mu = rounded(result.model.mu)
        scans[scan_in_mu(result.model)][mu / abs(mu) if mu else 0].append(row)
    done = list(results)
    for directions in scans.values():
        if len({rounded(results[row].model.mu) for r in directions.values() for row in r}) < 2:
            continue
        origins = directions.pop(0, [])
        for row in origins:
            done[row] = _with_estimate(results[row], Estimate(0.0, 0.0), exact)
        for direction, rows in directions.items():
            if origins:
                for row, result in _along(direction, rows, records, results, exact):
                    done[row] = result
            else:
                note = "no pressure, since the scan does not start at mu = 0"
                for row in rows:
                    done[row] = replace(results[row], notes=(*results[row].notes, note))
    return done


def exact_pressure(model: Model, effort: str) -> float | None:
    here, origin = (exact_result(model, mu, effort) for mu in (model.mu, 0.0))
    if here is None or origin is None or here.sign != origin.sign:
        return None
    return (here.log_z - origin.log_z) / model.lattice.volume


def _along(
    direction: complex,
    rows: Sequence[int],
    records: Sequence[PointRecord],
    results: Sequence[PointAnalysis],
    exact: str,
) -> Iterator[tuple[int, PointAnalysis]]:
    """The points on one side of mu = 0."""

    def kind(row: int) -> tuple[str, str]:
        return results[row].model.subset.name, results[row].ensemble

    obstacles = {row: _obstacle(results[row], direction) for row in rows}
    nodes = [
        _node(row, records[row], results[row], direction) for row in rows if not obstacles[row]
    ]
    zero_of_z = min((n.distance for n in nodes if _is_negative(results[n.row])), default=math.inf)
    integrals: dict[int, _Integral] = {}
    for own in {kind(node.row) for node in nodes}:
        # Where two points have one mu, scans with different subsets stay independent checks.
        ranked = sorted(nodes, key=lambda node: (kind(node.row) == own, results[node.row].steps))
        best = {node.distance: node for node in ranked if node.distance < zero_of_z}
        found = _integrate([_ORIGIN, *(best[distance] for distance in sorted(best))])
        integrals |= {row: each for row, each in found if kind(row) == own}

    typical = statistics.median([each.pressure.statistical for each in integrals.values()] or [0])
    doubtful = [node.distance for node in nodes if _is_in_doubt(results[node.row], direction)]

    def warnings(row: int) -> Iterator[str]:
        distance = rounded(abs(results[row].model.mu))
        if obstacles[row]:
            yield f"no pressure, since {obstacles[row]}"
        elif distance >= zero_of_z:
            yield "no pressure, since Z has passed through zero"
        elif row not in integrals:
            yield "no pressure here, since the sign is not resolved: add steps"
        else:
            pressure, ends = integrals[row]
            if pressure.systematic > _TOO_COARSE * max(pressure.statistical, typical):
                low, high = (mu_text(direction * end) for end in ends)
                yield (
                    "the grid is too coarse for the pressure, whose error comes mostly from the "
                    f"integration: add points between mu = {low} and {high}"
                )
            if distance not in doubtful and (first := min(doubtful, default=math.inf)) < distance:
                yield (
                    f"the pressure rests on mu = {mu_text(direction * first)}, where the errors "
                    "may be too small: see the warnings there"
                )

    for row in rows:
        result = replace(results[row], warnings=(*results[row].warnings, *warnings(row)))
        if row in integrals:
            result = _with_estimate(result, integrals[row].pressure, exact)
        yield row, result


def _with_estimate(result: PointAnalysis, pressure: Estimate, exact: str) -> PointAnalysis:
    pressure = pressure.against(exact_pressure(result.model, exact))
    return replace(
        result,
        observables=result.observables | {"pressure": pressure},
        warnings=(*result.warnings, *far_from_exact({"pressure": pressure})),
    )


def _density_name(direction: complex) -> str:
    return "imaginary_density" if direction.imag else "density"


def _is_quenched(result: PointAnalysis, direction: complex) -> bool:
    return "phase_quenched_density" in ENSEMBLES[result.ensemble].own_columns and not direction.imag


def _is_negative(result: PointAnalysis) -> bool:
    sign = result.observables["sign"]
    return result.model.periodic and is_resolved(sign) and (sign.value or 0) < 0


def _obstacle(result: PointAnalysis, direction: complex) -> str | None:
    """Why a point takes no part in the integral, if it does not."""
    density = result.observables.get(_density_name(direction))
    if density is None:
        return "the density was not measured"
    if result.observables["sign"].error is None:
        return "this point has no errors yet: add steps"
    if _is_quenched(result, direction) and "phase_quenched_density" not in result.observables:
        return "an older release did not measure the phase-quenched density: run the scan anew"
    return None


def _node(row: int, record: PointRecord, result: PointAnalysis, direction: complex) -> _Node:
    sign, volume = result.observables["sign"], record.model.lattice.volume
    way = direction.real - direction.imag  # the slope along i is -Im n
    sources = {}  # of each contribution: the observable, and the derivative by it
    if sign.value and sign.value > 0 and is_resolved(sign):
        sources[_LOG_SIGN] = "sign", 1 / (sign.value * volume)
        sources[_SLOPE] = _density_name(direction), way
    if _is_quenched(result, direction):
        sources[_QUENCHED_SLOPE] = "phase_quenched_density", way
    places = [k for k, (name, _) in sources.items() if result.observables[name].error is not None]
    names, factors = [sources[k][0] for k in places], [sources[k][1] for k in places]
    series = observables(record)
    joint = correlated([result.observables[n] for n in names], [series[n] for n in names])
    values, covariance = np.full(3, np.nan), np.zeros((3, 3))
    values[places] = joint.values * factors
    covariance[np.ix_(places, places)] = joint.covariance * np.outer(factors, factors)
    if _LOG_SIGN in places:
        values[_LOG_SIGN] = math.log(joint.values[0]) / volume
    return _Node(row, rounded(abs(record.model.mu)), values, covariance)


def _is_in_doubt(result: PointAnalysis, direction: complex) -> bool:
    """Whether the error of what is integrated may be too small."""
    name = "phase_quenched_density" if _is_quenched(result, direction) else _density_name(direction)
    doubts = [warning for warning in result.warnings if isinstance(warning, NeedsSteps)]
    return is_resolved(result.observables["sign"]) and any(each.size(name) for each in doubts)


def _integrate(nodes: Sequence[_Node]) -> Iterator[tuple[int, _Integral]]:
    """The pressure at each node whose sign is resolved. `nodes` ascend from the origin."""
    values = np.nan_to_num([node.values for node in nodes])
    covariances = np.array([node.covariance for node in nodes])
    intervals = {slope: _intervals(nodes, slope) for slope in (_SLOPE, _QUENCHED_SLOPE)}
    weights = np.zeros_like(values)  # the pressure so far is the sum of `weights * values`
    grid_errors: dict[tuple[float, float], float] = {}
    for start, end in pairwise(k for k, node in enumerate(nodes) if node.has(_SLOPE)):
        slope = _SLOPE
        if nodes[start].has(_QUENCHED_SLOPE) and nodes[end].has(_QUENCHED_SLOPE):
            slope = _QUENCHED_SLOPE
            weights[[start, end], _LOG_SIGN] += -1, 1
        for each in (each for each in intervals[slope] if start <= each.start < end):
            weights[:, slope] += each.weights
            grid_errors[nodes[each.start].distance, nodes[each.end].distance] = each.error
        variance = np.einsum("ka,kab,kb", weights, covariances, weights)
        pressure = Estimate(float((weights * values).sum()), math.sqrt(max(variance, 0.0)))
        pressure = pressure.with_systematic(math.hypot(*grid_errors.values()))
        yield nodes[end].row, _Integral(pressure, max(grid_errors, key=grid_errors.__getitem__))


class _Interval(NamedTuple):
    start: int  # the number of a node
    end: int
    weights: Reals  # of all nodes
    error: float


def _intervals(nodes: Sequence[_Node], slope: int) -> list[_Interval]:
    """Between the nodes that have this slope."""
    known = [k for k, node in enumerate(nodes) if node.has(slope)]
    rules = quadrature(
        np.array([nodes[k].distance for k in known]),
        np.array([nodes[k].values[slope] for k in known]),
        np.sqrt([nodes[k].covariance[slope, slope] for k in known]),
    )
    weights = np.zeros((len(known) - 1, len(nodes)))
    weights[:, known] = rules.weights
    return list(map(_Interval, known, known[1:], weights, map(float, rules.errors)))
