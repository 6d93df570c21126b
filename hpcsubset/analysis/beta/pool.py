"""Ferrenberg and Swendsen's multi-histogram method, with a sign. See docs/internals/errors.md.

If all members of a subset have one plaquette P, beta enters a step's weight only through
exp(beta E), where E = N_p P is called its energy here. So the steps of all runs are a sample of one
known mixture, which can be reweighted to any beta that it covers.

The energies are rounded to cells, far finer than any overlap needs. All that involves every run at
once is then a function of the cell, and time and memory grow only with the number of steps.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from hpcsubset.analysis.estimates import (
    ByChain,
    ChainId,
    Fluctuations,
    estimate,
    steps_by_point,
)
from hpcsubset.analysis.observables import by_chain, chains_with, gathered, step_plaquettes
from hpcsubset.analysis.passages import count_changes
from hpcsubset.analysis.warnings import FEWEST_SAMPLES
from hpcsubset.physics.su3 import Reals
from hpcsubset.storage.runs.run_file import PointRecord

_CELLS = 2**16
_FEW_SAMPLES = 5  # independent ones: the least in an overlap, and what counts as a tail
_LARGEST_TAIL = 0.1  # of the weight at a beta
_MIDDLE = 0.8  # of a histogram, in standard deviations. Two equal phases lie at 1 at most.
_NOISE_BINS, _PRIOR_STEPS = 12, 20  # for the noise of the sign as a function of the energy


class Run(NamedTuple):
    """The chains with one beta and one subset."""

    beta: float
    subset: str
    chains: list[ChainId]
    steps: int
    tau: float  # of the plaquette

    @property
    def samples_per_step(self) -> float:
        """A short run counts as one that is just long enough. It has a warning of its own."""
        return min(max(1 / (2 * self.tau), FEWEST_SAMPLES / self.steps), 1)


class Pool:
    """The steps of points that differ in beta alone, and whose subsets keep the action."""

    def __init__(self, points: Sequence[PointRecord]) -> None:
        self.points = points
        self.signs, products = gathered(points, "sign"), gathered(points, "plaquette")
        count = points[0].model.lattice.plaquette_count
        energies = {c: count * step_plaquettes(s, products[c]) for c, s in self.signs.items()}
        self.runs = _runs(points, energies)
        self.betas = np.array([run.beta for run in self.runs])  # ascending
        self.mean_energy = float(np.mean([each.mean() for each in energies.values()]))
        self.energies, self.cells = _cells(energies, self.mean_energy)
        self.counts = np.array([self.summed(None, run.chains) for run in self.runs])
        self.samples = np.array([run.samples_per_step for run in self.runs]) @ self.counts

        logs = _log_densities(self.betas, self.energies, self.counts)
        self.log_mixture = logsumexp(logs, axis=0)
        self.shares = np.exp(logs - self.log_mixture)  # of each run in each cell
        self.merits = self._merits()
        self._inverse_hessian = _inverse(_hessian(self.shares, self.counts.sum(axis=0)))

    def summed(self, column: ByChain | None, chains: Sequence[ChainId]) -> Reals:
        """For each cell, the sum of a column over its steps in these chains, or their number."""
        total = np.zeros(len(self.energies))
        for chain in chains:
            total += np.bincount(self.cells[chain], column[chain] if column else None, len(total))
        return total

    def weighted(self, column: ByChain | None) -> Reals:
        """`summed` over all runs, each by its merit."""
        pairs = zip(self.merits, self.runs, strict=True)
        return np.asarray(sum(merit * self.summed(column, run.chains) for merit, run in pairs))

    @cached_property
    def sign_sums(self) -> Reals:
        return self.weighted(self.signs)

    @cached_property
    def step_sums(self) -> Reals:
        return self.weighted(None)

    def weights(self, beta: complex) -> NDArray[Any]:
        """Of a step in each cell. At a real beta, those of all steps add up to 1."""
        exponents = beta * self.energies - self.log_mixture
        weights = np.exp(exponents - exponents.real.max())
        return np.asarray(weights / (np.abs(weights) @ self.step_sums))

    def centred(self, weights: Reals) -> Reals:
        """The energies, from the full theory's mean with these weights."""
        shares = weights * self.sign_sums
        return np.asarray(self.energies - shares @ self.energies / shares.sum())

    def gaps(self) -> list[tuple[float, float]]:
        """The neighbouring betas between which too few samples could belong to either side."""
        below = self.shares.cumsum(axis=0)
        return [
            (low.beta, high.beta)
            for share, (low, high) in zip(below, pairwise(self.runs), strict=False)
            if low.beta < high.beta and self.samples @ (share * (1 - share)) < _FEW_SAMPLES
        ]

    def lacking(self, beta: float, *, with_sign: bool) -> int:
        """-1 or +1 if this beta needs lower or higher plaquettes than were sampled, or else 0.

        That shows in the weight of the few outermost samples. The full theory may need other
        plaquettes than the sampled one, so a resolved sign is tested too.
        """
        weights = self.weights(beta)
        terms = weights * np.array([self.step_sums, self.sign_sums][: 1 + with_sign])
        tails = {}
        for side in (-1, 1):
            length = 1 + np.searchsorted(self.samples[::-side].cumsum(), _FEW_SAMPLES - 1e-9)
            tails[side] = np.abs(
                terms[:, ::-side][:, :length].sum(axis=1) / terms.sum(axis=1)
            ).max()
        side = max(tails, key=tails.__getitem__)
        return side if tails[side] > _LARGEST_TAIL else 0

    def effective_samples(self, beta: float) -> float:
        """Kish's count at this beta, of independent samples."""
        squares = (self.merits * self.weights(beta)) ** 2 * self.counts
        return float(1 / (squares.sum(axis=1) @ [2 * run.tau for run in self.runs]))

    def passages(self, beta: float) -> int:
        """How often a chain has crossed the middle of the full theory's histogram at this beta."""
        weights = self.weights(beta)
        shares, gaps = weights * self.sign_sums, self.centred(weights)
        sides = np.sign(gaps) * (gaps**2 > _MIDDLE**2 * (shares @ gaps**2) / shares.sum())
        visits = (sides[cells] for cells in self.cells.values())
        return count_changes(each[each != 0] for each in visits)

    def variance_by_run(self, result: Fluctuations) -> Reals:
        """The part that further steps of each run would reduce.

        A step's part is shared among the runs that visit its cell, since any of them dilutes it.
        """
        by_cell = np.zeros(len(self.energies))
        for point, (error, _) in result.errors_by_point().items():
            squares = {chain: x**2 for chain, x in result.deltas.items() if chain.point == point}
            own = self.summed(squares, list(squares))
            by_cell += error**2 * own / (own.sum() or 1)
        return np.asarray(self.merits * self.shares @ by_cell)

    def fluctuations(self, value: float, *terms: tuple[Reals, ByChain | None]) -> Fluctuations:
        """Of a quantity that moves as the weighted sum of factor[cell] * column, over the `terms`.

        That sum must vanish. Each step also moves the free energies, and through them all weights.
        """
        if not math.isfinite(value):
            return Fluctuations(math.nan, {})
        deltas, by_cell = {}, np.zeros(len(self.energies))
        for merit, run in zip(self.merits, self.runs, strict=True):
            factors = [(merit * factor, column) for factor, column in terms]
            for chain in run.chains:
                cells = self.cells[chain]
                deltas[chain] = np.asarray(
                    sum(
                        x[cells] * (1 if column is None else column[chain]) for x, column in factors
                    )
                )
            by_cell += self.summed(deltas, run.chains)
        by_free_energy = np.einsum("kc,kc,c->k", self.merits, self.shares, by_cell)
        indirect = by_free_energy @ self._inverse_hessian @ self.shares
        steps = steps_by_point(deltas)
        for run in self.runs:
            for chain in run.chains:
                deltas[chain] += indirect[self.cells[chain]]
            mean = sum(deltas[chain].sum() for chain in run.chains) / run.steps
            for chain in run.chains:
                deltas[chain] = steps[chain.point] * (deltas[chain] - mean)
        taus = {run.chains[0].point: run.tau for run in self.runs}
        return Fluctuations(value, deltas, slow_taus=taus)

    def ratio_at(self, beta: float) -> Callable[[ByChain, ByChain | None], Fluctuations]:
        """The `Ratio` from which the table of observables gives its values at this beta."""
        weights = self.weights(beta)

        def ratio(column: ByChain, signs: ByChain | None) -> Fluctuations:
            bottom = weights @ (self.step_sums if signs is None else self.sign_sums)
            if not bottom:
                return Fluctuations(math.nan, {})
            units = weights / bottom
            value = float(units @ self.weighted(column))
            size = np.abs(units) @ self.weighted({c: np.abs(x) for c, x in column.items()})
            return self.fluctuations(value, (units, column), (-value * units, signs)).of_size(
                float(size)
            )

        return ratio

    def _merits(self) -> Reals:
        """For each run and cell, the factor on a step's weight. Over the mixture its mean is 1.

        Any such factors leave every mean as it is. These are the inverse of a step's variance, so
        that a small subset counts for less where its sign is noisy.
        """
        subsets = np.array([run.subset for run in self.runs])
        if len(set(subsets)) == 1:
            return np.asarray(np.broadcast_to(1.0, self.counts.shape))
        steps = self.counts.sum(axis=0)
        bins = np.minimum(steps.cumsum() * _NOISE_BINS // steps.sum(), _NOISE_BINS - 1).astype(int)
        squares = {chain: signs**2 for chain, signs in self.signs.items()}

        def mean(column: ByChain, chains: Sequence[ChainId]) -> Reals:
            """For each cell, over its bin. A bin with few steps leans towards the mean of all."""
            total, count = (np.bincount(bins, self.summed(x, chains)) for x in (column, None))
            overall = total.sum() / count.sum()
            return np.asarray(((total + _PRIOR_STEPS * overall) / (count + _PRIOR_STEPS))[bins])

        # One tau for all. That of a single run follows its luck, and would bias the means.
        tau = np.average([run.tau for run in self.runs], weights=self.counts.sum(axis=1))
        slow = max(2 * tau - 1, 0) * mean(self.signs, list(squares)) ** 2
        merits = np.empty_like(self.counts)
        for subset in set(subsets):
            chains = [chain for run in self.runs if run.subset == subset for chain in run.chains]
            merits[subsets == subset] = 1 / (mean(squares, chains) + slow + 1e-100)
        return np.asarray(merits / (merits * self.shares).sum(axis=0))


def connected(points: Sequence[PointRecord]) -> list[Pool]:
    """A pool for each stretch of beta whose runs overlap, in ascending order."""
    if not (gaps := (pool := Pool(points)).gaps()):
        return [pool]
    del pool
    ends = [-math.inf, *(low for low, _ in gaps), math.inf]
    parts = ([p for p in points if low < p.model.beta <= high] for low, high in pairwise(ends))
    return [pool for part in parts for pool in connected(part)]


def _runs(points: Sequence[PointRecord], energies: ByChain) -> list[Run]:
    found: dict[tuple[float, str, Hashable], list[ChainId]] = defaultdict(list)
    for point in points:
        for name, chain in zip(by_chain(point, "sign"), chains_with(point, "sign"), strict=True):
            found[point.model.beta, chain.subset.name, name.point].append(name)
    runs = []
    for (beta, subset, _), chains in sorted(found.items(), key=lambda item: item[0][:2]):
        own = [energies[chain] for chain in chains]
        runs.append(Run(beta, subset, chains, sum(map(len, own)), estimate(own).tau_int or 0.5))
    return runs


def _cells(energies: ByChain, origin: float) -> tuple[Reals, dict[ChainId, NDArray[np.intp]]]:
    """The mean energy of each cell that has a step, from this origin, and each step's cell."""
    steps = np.concatenate(list(energies.values()))
    steps -= origin
    cells = np.rint((steps - steps.min()) * (_CELLS / (np.ptp(steps) or 1))).astype(np.intp)
    cells = (np.bincount(cells).astype(bool).cumsum() - 1)[cells]
    by_chain = np.split(cells, np.cumsum([len(each) for each in energies.values()])[:-1])
    return np.bincount(cells, steps) / np.bincount(cells), dict(
        zip(energies, by_chain, strict=True)
    )


def _log_densities(betas: Reals, energies: Reals, counts: Reals) -> Reals:
    """ln N_k + beta_k E - f_k, with the free energies f_k that make the runs consistent."""
    run_steps, cell_steps = counts.sum(axis=1), counts.sum(axis=0)
    start = cumulative_trapezoid(counts @ energies / run_steps, betas, initial=0)
    logs = np.outer(betas, energies) + (np.log(run_steps) - start)[:, None]

    def shifted(changes: Reals) -> Reals:
        return np.asarray(logs - np.append(0, changes)[:, None])

    def loss(changes: Reals) -> tuple[float, Reals]:  # which is convex
        own = shifted(changes)
        value = (logsumexp(own, axis=0) - offsets) @ cell_steps + run_steps[1:] @ changes
        return value, (run_steps - softmax(own, axis=0) @ cell_steps)[1:]

    def hessian(changes: Reals) -> Reals:
        return _hessian(softmax(shifted(changes), axis=0), cell_steps)[1:, 1:]

    if len(betas) == 1:
        return np.asarray(logs)
    offsets = logsumexp(logs, axis=0)
    solved = minimize(loss, np.zeros(len(betas) - 1), jac=True, hess=hessian, method="trust-exact")
    return shifted(solved.x)


def _hessian(shares: Reals, cell_steps: Reals) -> Reals:
    return np.asarray(np.diag(shares @ cell_steps) - (shares * cell_steps) @ shares.T)


def _inverse(hessian: Reals) -> Reals:
    """Only the differences of the free energies matter, so the first is held fixed."""
    return np.pad(np.linalg.pinv(hessian[1:, 1:], hermitian=True), ((1, 0), (1, 0)))
