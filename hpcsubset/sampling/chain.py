"""The Metropolis chain over subsets. docs/sampling.md shows why it is exact."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.base import Engine, Summation, sum_alone
from hpcsubset.engines.sums import Sums
from hpcsubset.errors import InputError
from hpcsubset.physics import su3
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling.generator import new_generator, restore_generator, save_generator
from hpcsubset.sampling.measurement import STEP_COLUMNS, Meter, Row, columns
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.base import Poll, keep_going
from hpcsubset.sampling.proposals.choice import make_proposal, resolve

__all__ = ["Chain", "columns", "resolve", "sample"]

# Observables make a sum about three times dearer. From this acceptance on it is cheaper to take
# them with every proposal than to sum the accepted ones twice.
_EAGER_ACCEPTANCE = 2 / 3
_MOST_EXTRA_WARMUP = 1000


class Chain:
    """Samples |Re sigma|, or the mean of |w| in the phase-quenched ensemble.

    A step depends on `state()` alone. If `summation` or `poll` raises, restore an earlier state.
    """

    def __init__(
        self,
        engine: Engine,
        options: ChainOptions,
        stream: tuple[int, ...],
        summation: Summation = sum_alone,
        start: str | Links = "hot",
        poll: Poll = keep_going,
    ) -> None:
        if engine.model.mu.imag:
            raise InputError(f"a chain needs a real mu, not {engine.model.mu}")
        self._sum = partial(summation, engine)
        self._warmup = options.warmup
        self._observables = options.observables
        self._quenched = options.ensemble == "phase-quenched"
        self.proposal = make_proposal(engine, options, poll)
        self._blind = self.proposal.preserves == "haar"
        self._needs_verdict = self.proposal.preserves != options.ensemble
        self._meter = Meter(engine, options, summation)
        self.columns = columns(engine.model, options)

        self._rng = new_generator(stream)
        self.links = _first_links(engine.model.lattice, start, self._rng)
        self.steps_done = 0
        self._warmup_done = 0
        self._acceptance = 1.0  # a running mean over the warm-up
        self._log_excess = math.nan  # of the present links, or NaN until they are summed
        self._measurement: Row = ()  # of the present links, or empty until they are measured

    @property
    def warmup_left(self) -> int:
        """A lower bound: the warm-up goes on for as long as the weight is zero."""
        return max(0, self._warmup - self._warmup_done)

    def step(self) -> Row | None:
        """Make one step, and return its row of the history, or None during the warm-up."""
        if self._warmup_done < self._warmup:
            self._warm_up()
            return None
        if self._needs_verdict:
            observables = self._observables and self._acceptance >= _EAGER_ACCEPTANCE
            accepted, _, sums = self._metropolis(observables)
            measurable = accepted and observables == self._observables
        else:
            accepted, measurable = self._move_freely(), True
            sums = self._sum(self.links, self._observables)
            self._log_excess = self._log_excess_of(sums)
        if self._log_excess == -math.inf:
            self._prolong_warmup()
            return None
        if not self._measurement:
            full = sums if measurable else self._sum(self.links, self._observables)
            self._measurement = self._meter.measure(self.links, full, self._norm(full))
        self.steps_done += 1
        diagnostics = float(accepted), float(sums.repairs), sums.drift, self.proposal.drift
        return diagnostics + self._measurement

    def _warm_up(self) -> None:
        # A proposal that knows the weight thermalises by itself, and no sum can hold it back.
        # That matters at a cold start, whose phases agree far better than those of any proposal.
        alone = not self._blind and 2 * self._warmup_done < self._warmup
        if alone or not self._needs_verdict:
            self.proposal.tune(self._move_freely())
        else:
            accepted, acceptance, _ = self._metropolis(observables=False)
            self.proposal.tune(acceptance)
            self._acceptance += 0.05 * (accepted - self._acceptance)
        self._warmup_done += 1

    def _prolong_warmup(self) -> None:
        self._warmup_done += 1
        if self._warmup_done > self._warmup + _MOST_EXTRA_WARMUP:
            raise FloatingPointError(
                f"the weight is still within its rounding error of 0 after {self._warmup_done} "
                "steps of warm-up: double precision cannot sample this point"
            )

    def _move_freely(self) -> float:
        self._log_excess, self._measurement = math.nan, ()
        return self.proposal.move(self.links, self._rng)

    def _metropolis(self, observables: bool) -> tuple[float, float, Sums]:
        """Returns the verdict, the acceptance that tunes the proposal, and the proposal's sums."""
        if math.isnan(self._log_excess):
            self._log_excess = self._log_excess_of(self._sum(self.links, False))
        proposed = self.links.copy()
        share = self.proposal.move(proposed, self._rng)
        sums = self._sum(proposed, observables)
        log_excess = self._log_excess_of(sums)
        chance = 1.0 if log_excess >= self._log_excess else math.exp(log_excess - self._log_excess)
        accepted = chance == 1 or self._rng.random() < chance
        if accepted:
            self.links, self._log_excess, self._measurement = proposed, log_excess, ()
        return accepted, chance if self._blind else share, sums

    def _norm(self, sums: Sums) -> float:
        return sums.abs_mean if self._quenched else abs(sums.sigma.real)

    def _log_excess_of(self, sums: Sums) -> float:
        """ln of the sampled weight over the one that the proposal preserves."""
        norm = self._norm(sums)
        if not math.isfinite(norm):
            raise FloatingPointError(f"the engine gave the weight {norm}")
        # The weight of a singular start comes out as rounding noise, not as 0.
        if norm <= (0 if self.steps_done else sums.rounding):
            return -math.inf
        if self._blind:
            return math.log(norm) + sums.log_scale
        return math.log(norm / sums.abs_mean) if self._needs_verdict else 0.0

    def state(self) -> dict[str, NDArray[Any]]:
        """A copy of all that later steps depend on, in arrays whose shapes never change."""
        return {
            "links": self.links.copy(),
            "generator": save_generator(self._rng),
            "tuning": self.proposal.tuning.copy(),
            "counters": np.array((self._warmup_done, self.steps_done), np.int64),
            "memory": np.array(
                (self._acceptance, self._log_excess)
                + (self._measurement or (math.nan,) * (len(self.columns) - len(STEP_COLUMNS)))
            ),
        }

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go on from `state`, bit for bit as the chain that gave it."""
        self.links = np.array(state["links"], np.complex128, order="C")
        restore_generator(self._rng, state["generator"])
        self.proposal.tuning[...] = state["tuning"]
        self._warmup_done, self.steps_done = state["counters"].tolist()
        self._acceptance, self._log_excess, *measurement = state["memory"].tolist()
        self._measurement = () if math.isnan(measurement[0]) else tuple(measurement)


def sample(chain: Chain, steps: int) -> dict[str, NDArray[np.float64]]:
    """Finish the warm-up, and return the history of `steps` further steps, by column."""
    rows = list(islice(filter(None, (chain.step() for _ in count())), steps))
    table = np.array(rows, np.float64).reshape(steps, len(chain.columns))
    return dict(zip(chain.columns, table.T.copy(), strict=True))


def _first_links(lattice: Lattice, start: str | Links, rng: np.random.Generator) -> Links:
    if not isinstance(start, str):
        return su3.reunitarise(su3.checked_links(start, lattice))  # it may be single precision
    if start not in ("hot", "cold"):
        raise InputError(f"unknown start {start!r}: use hot, cold or a link field")
    return su3.hot_links(lattice, rng) if start == "hot" else su3.cold_links(lattice)
