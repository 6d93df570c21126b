"""A model of a first-order transition with a sign, whose peak is known in closed form.

The energy E = N_p P has one Gaussian for each phase. A step's sign is that of its phase plus noise,
so the full theory has its transition at another beta than the sampled one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from hpcsubset.analysis.beta.scan import BetaScan
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.storage.runs.description import Point
from hpcsubset.storage.runs.run_file import ChainRecord, PointRecord

from support.histories import noise, numbered

MODEL = Model(Lattice((4, 4, 4, 4)), mu=0.4, mass=0.05, subset="reflected:4096")
PLAQUETTES = MODEL.lattice.plaquette_count


@dataclass(frozen=True)
class TwoPhases:
    """The defaults are close to 4x4x4x4 at mu = 0.4."""

    beta_c: float = 4.9
    jump: float = 64.0  # of the energy
    spread: float = 17.0  # within a phase
    signs: tuple[float, float] = (0.015, 0.3)  # of the lower and the upper phase
    scatter: float = 0.7  # of a step's sign, with one member
    tau: float = 20.0  # of the phase

    def upper_share(self, beta, *, sampled=False):
        tilt = np.log(self.signs[0] / self.signs[1]) if sampled else 0
        return expit((beta - self.beta_c) * self.jump + tilt)

    def exact(self, beta):
        upper = self.upper_share(beta)
        mixing = upper * (1 - upper)
        variance = self.spread**2 + mixing * self.jump**2
        return {
            "sign": np.interp(self.upper_share(beta, sampled=True), [0, 1], self.signs),
            "plaquette": self._energy(beta, upper) / PLAQUETTES,
            "condensate": 1 - 0.7 * upper,
            "plaquette_susceptibility": variance / PLAQUETTES,
            "plaquette_binder": 3 + mixing * (1 - 6 * mixing) * self.jump**4 / variance**2,
        }

    def exact_transition(self):
        at_peak = self.exact(self.beta_c)
        found = dict.fromkeys(("beta_c", "beta_c_condensate", "fisher_zero_real"), self.beta_c)
        found |= {n: at_peak[n] for n in ("sign", "plaquette_susceptibility", "plaquette_binder")}
        return found | {"fisher_zero_imaginary": np.pi / self.jump}

    def history(self, model, steps, seed):
        """Each kind of random number has its own stream, so a longer chain starts the same."""
        seeds = np.random.SeedSequence(seed).spawn(4)
        draws, renewals = (np.random.default_rng(each).random(steps) for each in seeds[:2])
        is_renewed = renewals < 2 / (2 * self.tau + 1)
        latest = np.maximum.accumulate(np.where(is_renewed, np.arange(steps), 0))
        upper = draws[latest] < self.upper_share(model.beta, sampled=True)
        energy = self._energy(model.beta, upper) + self.spread * noise(steps, 1.5, seeds[2])
        scatter = self.scatter * model.subset.most_members**-0.3
        sign = np.where(upper, *self.signs[::-1]) + scatter * noise(steps, seed=seeds[3])
        columns = {"plaquette": energy / PLAQUETTES, "condensate": 1 - 0.7 * upper}
        history = {"accepted": np.ones(steps), "sign": sign}
        return numbered(history | {name: sign * each for name, each in columns.items()})

    def record(self, point, seed):
        streams = [point.stream(seed, chain) for chain in range(point.chains)]
        histories = (self.history(point.model, point.steps, stream) for stream in streams)
        chains = map(ChainRecord, streams, [point.model.subset] * point.chains, histories)
        return PointRecord(point, tuple(chains))

    def run(self, beta, steps, seed=1, chains=1, **physics):
        model = replace(MODEL, beta=beta, **physics)
        return self.record(
            Point(model, steps, chains, options=ChainOptions("phase-quenched")), seed
        )

    def scan(self, betas, steps, seed=1, **physics):
        return BetaScan([self.run(beta, steps, seed, **physics) for beta in betas])

    def _energy(self, beta, upper):
        return 0.44 * PLAQUETTES + self.spread**2 * (beta - self.beta_c) + self.jump * upper


NO_SIGN = TwoPhases(5.0, signs=(1.0, 1.0), scatter=0.0)
