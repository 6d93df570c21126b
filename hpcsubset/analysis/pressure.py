"""The pressure (ln Z(mu) - ln Z(0)) / V along every scan in real or imaginary mu from 0.

Three routes give its change between two points, and a least-squares fit takes all that exist:

- the integral of the density, between the points whose sign is resolved;
- in the phase-quenched ensemble, the change of ln(sign) / V and the integral of the phase-quenched
  density, which needs no sign at the points between;
- canonical weights, where they reach from one point to the next.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hpcsubset.analysis.canonical import canonical_shares
from hpcsubset.analysis.correlations import correlated
from hpcsubset.analysis.estimates import Estimate, Fluctuations, fluctuations_of, traced
from hpcsubset.analysis.merging import scan_in_mu
from hpcsubset.analysis.point import PointAnalysis
from hpcsubset.analysis.quadrature import Data, quadrature
from hpcsubset.analysis.reweighting import log_z_ratio, mu_text
from hpcsubset.analysis.warnings import far_from_exact, is_resolved
from hpcsubset.exact.solver import exact_result
from hpcsubset.inputs.values import rounded
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Reals
from hpcsubset.sampling.ensembles import ENSEMBLES

_QUENCHED = "phase_quenched_density"
_TOO_COARSE = 2  # the error of the integration over the statistical one
_WIDEST_WEIGHTS = 1e-6  # the ratio of the smallest error in the fit to the largest


class _Relation(NamedTuple):
    """A measured difference of two unknowns. Each is a name and the number of a point."""

    upper: tuple[str, int]
    lower: tuple[str, int]
    value: float
    slopes: Sequence[tuple[float, int, Estimate]]  # by estimates, each with the number of its point
    grid_error: float = 0.0


class _Integral(NamedTuple):
    pressure: Estimate
    worst: tuple[float, float]  # the interval with the largest error of the integration


def with_pressure(results: Sequence[PointAnalysis], exact: str) -> list[PointAnalysis]:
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
                for row, result in _along(direction, origins, rows, results, exact):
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
    origins: Sequence[int],
    rows: Sequence[int],
    results: Sequence[PointAnalysis],
    exact: str,
) -> Iterator[tuple[int, PointAnalysis]]:
    """The points on one side of mu = 0."""

    def kind(row: int) -> tuple[str, str]:
        return results[row].model.subset.name, results[row].ensemble

    def distance(row: int) -> float:
        return rounded(abs(results[row].model.mu))

    obstacles = {row: _obstacle(results[row], direction) for row in rows}
    usable = [row for row in rows if not obstacles[row]]
    zero_of_z = min((distance(r) for r in usable if _is_negative(results[r])), default=math.inf)
    integrals: dict[int, _Integral] = {}
    for own in set(map(kind, usable)):
        # Where two points have one mu, scans with different subsets stay independent checks.
        ranked = sorted(
            [*origins, *usable], key=lambda r: (kind(r) == own, results[r].steps, kind(r))
        )
        best = {distance(row): row for row in ranked if distance(row) < zero_of_z}
        taken = [best[place] for place in sorted(best)]
        found = _integrate([results[row] for row in taken], direction)
        integrals |= {taken[k]: each for k, each in found if kind(taken[k]) == own}

    typical = statistics.median([each.pressure.statistical for each in integrals.values()] or [0])
    doubtful = [distance(row) for row in usable if _is_in_doubt(results[row], direction)]

    def warnings(row: int) -> Iterator[str]:
        place = distance(row)
        if obstacles[row]:
            yield f"no pressure, since {obstacles[row]}"
        elif place >= zero_of_z:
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
            if place not in doubtful and (first := min(doubtful, default=math.inf)) < place:
                yield (
                    f"the pressure rests on mu = {mu_text(direction * first)}, where the errors "
                    "may be too small: see the warnings there"
                )

    for row in rows:
        result = _with_warnings(results[row], warnings(row))
        if row in integrals:
            result = _with_estimate(result, integrals[row].pressure, exact)
        yield row, result


def _with_estimate(result: PointAnalysis, pressure: Estimate, exact: str) -> PointAnalysis:
    found = {"pressure": pressure.against(exact_pressure(result.model, exact))}
    result = replace(result, observables=result.observables | found)
    return _with_warnings(result, far_from_exact(found))


def _with_warnings(result: PointAnalysis, warnings: Iterable[str]) -> PointAnalysis:
    new = tuple(warnings)
    return replace(
        result, warnings=result.warnings + new, pressure_warnings=result.pressure_warnings + new
    )


def _density_name(direction: complex) -> str:
    return "imaginary_density" if direction.imag else "density"


def _is_quenched(result: PointAnalysis, direction: complex) -> bool:
    return _QUENCHED in ENSEMBLES[result.ensemble].own_columns and not direction.imag


def _is_negative(result: PointAnalysis) -> bool:
    sign = result.observables["sign"]
    return result.model.periodic and is_resolved(sign) and (sign.value or 0) < 0


def _obstacle(result: PointAnalysis, direction: complex) -> str | None:
    """Why a point takes no part in the integral, if it does not."""
    if not {_density_name(direction), _QUENCHED} & result.observables.keys():
        return "the density was not measured: run with --observables density"
    if result.observables["sign"].error is None:
        return "this point has no errors yet: add steps"
    return None


def _is_in_doubt(result: PointAnalysis, direction: complex) -> bool:
    """Whether the error of what is integrated may be too small."""
    name = _QUENCHED if _is_quenched(result, direction) else _density_name(direction)
    return _has_sign(result) and any(each.size(name) for each in result.doubts)


def _has_sign(result: PointAnalysis) -> bool:
    sign = result.observables["sign"]
    return is_resolved(sign) and float(sign) > 0


def _integrate(
    points: Sequence[PointAnalysis], direction: complex
) -> Iterator[tuple[int, _Integral]]:
    """The pressure at each of the `points` that a route reaches. They ascend from mu = 0."""
    signed = [k for k, each in enumerate(points) if k == 0 or _has_sign(each)]
    relations = [
        *_integrals("p", points, signed, _density_name(direction), direction),
        *_integrals("q", points, range(len(points)), _QUENCHED, direction),
        *_canonical_steps(points, signed),
    ]
    quenched, volume = {each.upper for each in relations}, points[0].model.lattice.volume
    for k in (k for k in signed if ("q", k) in quenched):
        sign = points[k].observables["sign"]
        term = [(1 / (float(sign) * volume), k, sign)]
        relations.append(_Relation(("p", k), ("q", k), math.log(float(sign)) / volume, term))
    if not relations:
        return
    inputs, slopes_by_input, covariance = _inputs(relations)
    grid_errors = np.array([each.grid_error for each in relations])
    variances = np.einsum("ra,ab,rb->r", slopes_by_input, covariance, slopes_by_input)
    values = np.array([each.value for each in relations])
    places = [abs(each.model.mu) for each in points]
    sources = [
        (scan_in_mu(points[0].model), direction, each.upper[0], *(places[k] for _, k in each[:2]))
        for each in relations
    ]
    for k, weights in _fit(relations, np.sqrt(np.maximum(variances, 0) + grid_errors**2)):
        value, slopes, offsets = weights @ values, weights @ slopes_by_input, weights * grid_errors
        error = math.sqrt(max(float(slopes @ covariance @ slopes), 0))
        found = Estimate(float(value), error, rounding=1e-14 * float(np.abs(values).max()))
        terms = list(zip(slopes, inputs, strict=True))
        series = partial(_series, float(value), terms, dict(zip(sources, offsets, strict=True)))
        found = traced(found.with_systematic(math.hypot(*offsets)), series)
        worst = relations[np.abs(offsets).argmax()]
        yield k, _Integral(found, (places[worst.lower[1]], places[worst.upper[1]]))


def _series(
    value: float, terms: Sequence[tuple[float, Estimate]], offsets: dict[Hashable, float]
) -> Fluctuations:
    found = Fluctuations.of_function(value, ((x, fluctuations_of(each)) for x, each in terms if x))
    return replace(found, offsets={**found.offsets, **{k: x for k, x in offsets.items() if x}})


def _inputs(relations: Sequence[_Relation]) -> tuple[list[Estimate], Reals, Reals]:
    """The estimates, the derivative of each relation by each of them, and their covariance."""
    by_point: dict[int, dict[int, Estimate]] = defaultdict(dict)
    for _, point, each in (term for relation in relations for term in relation.slopes):
        by_point[point][id(each)] = each
    groups = [list(each.values()) for each in by_point.values()]
    blocks = [correlated(own, list(map(fluctuations_of, own))).covariance for own in groups]
    inputs = [each for own in groups for each in own]
    numbers, slopes = (
        {id(x): n for n, x in enumerate(inputs)},
        np.zeros((len(relations), len(inputs))),
    )
    for row, relation in zip(slopes, relations, strict=True):
        for slope, _, each in relation.slopes:
            row[numbers[id(each)]] += slope
    return inputs, slopes, block_diag(*blocks) if blocks else np.zeros((0, 0))


def _fit(relations: Sequence[_Relation], errors: Reals) -> Iterator[tuple[int, Reals]]:
    """For each point's pressure, the weights of the relations. Both unknowns are 0 at point 0.

    The weights ignore the correlations, which are too noisy to invert. The errors include them.
    """
    unknowns = sorted({end for each in relations for end in each[:2] if end[1]})
    design = np.array(
        [[(x == r.upper) - (x == r.lower) for x in unknowns] for r in relations], float
    )
    units = 1 / np.maximum(errors / (errors.max() or 1), _WIDEST_WEIGHTS)
    for (name, k), weights in zip(
        unknowns, np.linalg.pinv(design * units[:, None]) * units, strict=True
    ):
        if name == "p" and abs(weights @ design[:, unknowns.index((name, k))] - 1) < 1e-6:
            yield k, np.where(np.abs(weights) > 1e-9, weights, 0)


def _integrals(
    unknown: str,
    points: Sequence[PointAnalysis],
    numbers: Sequence[int],
    name: str,
    direction: complex,
) -> Iterator[_Relation]:
    """Of one density, between those of these points that have it."""
    missing, zero = Estimate(), Estimate(0.0, 0.0)
    known = [
        0,
        *(k for k in numbers if k and points[k].observables.get(name, missing).error is not None),
    ]
    densities = [zero, *(points[k].observables[name] for k in known[1:])]
    slopes = [points[k].observables.get("number_susceptibility", missing) for k in known]
    slopes = [missing if name == _QUENCHED or each.error is None else each for each in slopes]
    way, curving = direction.real - direction.imag, (direction**2).real  # along i, p' is -Im n
    data = Data(
        np.array([abs(points[k].model.mu) for k in known]),
        *np.array([(way * float(each), each.error) for each in densities], float).T,
        *np.array([(curving * float(each), each.error) for each in slopes], float).T,
    )
    rises = not (direction.imag or points[0].model.periodic)  # then every Z_b is positive
    for (start, end), rule in zip(pairwise(known), quadrature(data, rises=rises), strict=True):
        terms = [
            (float(factor * weight), k, each)
            for factor, weights, own in (
                (way, rule.of_values, densities),
                (curving, rule.of_slopes, slopes),
            )
            for weight, k, each in zip(weights, known, own, strict=True)
            if weight
        ]
        value = sum(slope * float(each) for slope, _, each in terms)
        yield _Relation((unknown, end), (unknown, start), value, terms, rule.error)


def _canonical_steps(
    points: Sequence[PointAnalysis], numbers: Sequence[int]
) -> Iterator[_Relation]:
    """Two points meet in the middle, or else one reaches all the way to the other."""
    shares = {k: canonical_shares(points[k].sources[0]) for k in numbers if points[k].neighbours}
    for start, end in pairwise(numbers):
        low, high, unit = (
            points[start].model.mu,
            points[end].model.mu,
            1 / points[0].model.lattice.volume,
        )
        for meeting in ((low + high) / 2, high, low):
            terms = [
                (slope, k, log_z_ratio(own, meeting) if (own := shares.get(k)) else Estimate())
                for slope, k in ((unit, start), (-unit, end))
                if meeting != points[k].model.mu
            ]
            if all(each.error is not None for _, _, each in terms):
                value = sum(slope * float(each) for slope, _, each in terms)
                yield _Relation(("p", end), ("p", start), value, terms)
                break
