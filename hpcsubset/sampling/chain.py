"""The Metropolis chain over subsets. docs/internals/sampling.md shows why it is exact."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsubset.engines.base import Engine, Summation, sum_alone
from hpcsubset.engines.sums import Extras, Sums
from hpcsubset.errors import InputError
from hpcsubset.physics import su3
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import Links
from hpcsubset.sampling import measurement
from hpcsubset.sampling.acceptance import Trial
from hpcsubset.sampling.generator import new_generator, restore_generator, save_generator
from hpcsubset.sampling.measurement import STEP_COLUMNS, HistoryRow, Sample
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.base import Poll, keep_going
from hpcsubset.sampling.proposals.choice import make_proposal

# Derivatives make a sum about three times as expensive. From this acceptance on it is cheaper to
# take them with every proposal than to sum the accepted ones twice.
_EAGER_ACCEPTANCE = 2 / 3
_MOST_EXTRA_WARMUP = 1000


class Chain:
    """Samples |Re sigma|, or the mean of |w| in the phase-quenched ensemble.

    A step depends on `state()` alone. If `summation` or `poll` raises, restore an earlier state.
    A stored chain goes on with the `columns` that it has, whatever a new one would measure.
    """

    def __init__(
        self,
        engine: Engine,
        options: ChainOptions,
        stream: tuple[int, ...],
        summation: Summation = sum_alone,
        start: str | Links = "hot",
        poll: Poll = keep_going,
        columns: Sequence[str] | None = None,
    ) -> None:
        engine.model.check_mu_on_an_axis()
        self.proposal = make_proposal(engine, options, poll)
        self.rule = options.sampled.rule(self.proposal.preserves)
        self.subset = engine.model.subset
        self._model = engine.model
        self._sum = partial(summation, engine)
        self._options, self._weight = options, options.sampled.weight
        self.columns = tuple(columns or measurement.columns(engine.model, options))
        self._measure, self.extras = measurement.measurer(engine.model, options, self.columns)
        self._sample = partial(Sample, engine, summation)

        self._rng = new_generator(stream)
        self.links = _first_links(engine.model.lattice, start, self._rng)
        self.steps_done = 0
        self._warmup_done = 0
        self._acceptance = 1.0  # a running mean over the warm-up
        self._log_excess = math.nan  # of the present links, or NaN until they are summed
        self._measurement: HistoryRow = ()  # of the present links, or empty until they are measured

    @property
    def warmup_left(self) -> int:
        """A lower bound: the warm-up goes on for as long as the weight is zero."""
        return max(0, self._options.warmup - self._warmup_done)

    def step(self) -> HistoryRow | None:
        """Make one step, and return its row of the history, or None during the warm-up."""
        if self.warmup_left:
            self._warm_up()
            return None
        wanted = self.extras
        at_once = wanted if self._acceptance >= _EAGER_ACCEPTANCE else Extras.NONE
        trial = self._metropolis(at_once)
        if self._log_excess == -math.inf:
            self._prolong_warmup()
            return None
        if not self._measurement:
            complete = trial.kept and at_once == wanted
            sums = trial.sums if complete else self._sum(self.links, self.subset, wanted)
            norm = self._weight(sums.sigma, sums.abs_mean)
            self._measurement = self._measure(
                self._sample(self.links, self.subset, sums, norm, self.proposal.means)
            )
        self.steps_done += 1
        repairs, drift = float(trial.sums.repairs), trial.sums.drift
        return (self.rule.accepted(trial), repairs, drift, self.proposal.drift, *self._measurement)

    def _metropolis(self, extras: Extras) -> Trial:
        """Propose new links, sum their subset, and let the rule keep them or the present ones."""
        if self.rule.compares and math.isnan(self._log_excess):
            self.subset = self._options.draw(self._model, self.links, self._rng)
            self._log_excess = self._log_excess_of(self._sum(self.links, self.subset, Extras.NONE))
        links = self.links.copy()
        moved = self.proposal.move(links, self._rng)
        subset = self._options.draw(self._model, links, self._rng)
        sums = self._sum(links, subset, extras)
        log_excess = self._log_excess_of(sums)
        chance = self.rule.chance(log_excess, self._log_excess)
        if kept := chance == 1 or self._rng.random() < chance:
            self.links, self.subset = links, subset
            self._log_excess, self._measurement = log_excess, ()
        return Trial(moved, sums, chance, kept)

    def _log_excess_of(self, sums: Sums) -> float:
        weight = self._weight(sums.sigma, sums.abs_mean)
        if not math.isfinite(weight):
            raise FloatingPointError(f"the engine gave the weight {weight}")
        # The weight of a singular start comes out as rounding noise, not as 0.
        is_zero = weight <= (0 if self.steps_done else sums.rounding)
        return -math.inf if is_zero else self.rule.log_excess(weight, sums)

    def _warm_up(self) -> None:
        if self._warmup_done < self.rule.free_warmup * self._options.warmup:
            self._log_excess = math.nan
            self.proposal.thermalise(self.links, self._rng)
        else:
            trial = self._metropolis(Extras.NONE)
            self.proposal.tune(self.rule.feedback(trial))
            self._acceptance += 0.05 * (trial.kept - self._acceptance)
        self._warmup_done += 1

    def _prolong_warmup(self) -> None:
        self._warmup_done += 1
        if self._warmup_done > self._options.warmup + _MOST_EXTRA_WARMUP:
            raise FloatingPointError(
                f"the weight is still within its rounding error of 0 after {self._warmup_done} "
                "steps of warm-up: double precision cannot sample this point"
            )

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """A copy of the present links, and of the draw if their subset is a drawn one."""
        draw = {"draw": self.subset.encode()} if self.subset.has_draw else {}
        return {"links": self.links.copy(), **draw}

    def state(self) -> dict[str, NDArray[Any]]:
        """A copy of all that later steps depend on, in arrays whose shapes never change."""
        return self.snapshot() | {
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
        if self.subset.has_draw:
            self.subset = self.subset.decode(state["draw"])
        restore_generator(self._rng, state["generator"])
        self.proposal.tuning[...] = state["tuning"]
        self._warmup_done, self.steps_done = state["counters"].tolist()
        self._acceptance, self._log_excess, *measured = state["memory"].tolist()
        self._measurement = () if math.isnan(measured[0]) else tuple(measured)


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
