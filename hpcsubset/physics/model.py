"""Everything that defines a subset's weight, apart from the links."""

import cmath
from dataclasses import dataclass
from numbers import Complex, Integral

from hpcsubset.errors import InputError
from hpcsubset.physics import subsets
from hpcsubset.physics.lattice import Lattice

BOUNDARIES = ("antiperiodic", "periodic")

MAX_MU = 50.0
MAX_MASS = 1e6
MAX_BETA = 1e4
MAX_FLAVOURS = 64


@dataclass(frozen=True)
class Model:
    """A checked parameter point. `mu` is a float unless it has an imaginary part."""

    lattice: Lattice
    mu: complex = 0.0
    mass: float = 0.0
    beta: float = 0.0
    flavours: int = 1
    boundary: str = "antiperiodic"
    subset: str = "full"

    def __post_init__(self) -> None:
        if not isinstance(self.flavours, Integral) or not 1 <= self.flavours <= MAX_FLAVOURS:
            raise InputError(
                f"flavours must be a whole number from 1 to {MAX_FLAVOURS}, not {self.flavours!r}"
            )
        if self.boundary not in BOUNDARIES:
            raise InputError(f"unknown boundary {self.boundary!r}: use {' or '.join(BOUNDARIES)}")
        clean = {
            "mu": _number("mu", self.mu, MAX_MU, real=False),
            "mass": _number("mass", self.mass, MAX_MASS, real=True),
            "beta": _number("beta", self.beta, MAX_BETA, real=True),
            "flavours": int(self.flavours),
            "subset": subsets.clean_name(self.lattice, self.subset),
        }
        for name, value in clean.items():
            object.__setattr__(self, name, value)

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def group_count(self) -> int:
        return subsets.group_count(self.lattice, self.subset)

    @property
    def members(self) -> int:
        return int(3**self.group_count)

    @property
    def groups(self) -> subsets.Groups:
        return subsets.groups(self.lattice, self.subset)

    def parameters(self) -> dict[str, object]:
        """The fields under the names of their flags, ready for JSON."""
        return {
            "lattice": str(self.lattice),
            "mu": [self.mu.real, self.mu.imag] if self.mu.imag else self.mu,
            "mass": self.mass,
            "beta": self.beta,
            "flavours": self.flavours,
            "boundary": self.boundary,
            "subset": self.subset,
        }


def _number(name: str, value: complex, limit: float, *, real: bool) -> complex:
    if not isinstance(value, Complex) or isinstance(value, bool):
        raise InputError(f"{name} must be a number, not {value!r}")
    if abs(value) > limit or not cmath.isfinite(value):
        raise InputError(f"{name} must be finite and at most {limit:g} in size, not {value}")
    if real and value.imag:
        raise InputError(f"{name} must be real, not {value}")
    return complex(value) if value.imag else float(value.real) + 0.0  # adding 0.0 clears -0.0
