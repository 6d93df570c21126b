"""The means over a subset's members, and the rows of doubles in which they travel."""

import math
from enum import IntFlag
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsubset.kernels.accumulate import WIDTH, accumulate, unpack

__all__ = ["WIDTH", "Extras", "Rows", "Sums", "accumulate", "empty_total"]

Rows = NDArray[np.float64]

_EMPTY = np.array([-math.inf] + [0.0] * (WIDTH - 1))


def empty_total() -> Rows:
    """The row of no items, for `accumulate` to add to."""
    return _EMPTY.copy()


class Extras(IntFlag):
    """What a sum is to give beside the weight. An engine skips the rest, unless that is free."""

    NONE = 0
    PLAQUETTE, POLYAKOV, BY_MU, BY_MASS = 1, 2, 4, 8
    LOOPS, SLOPES = PLAQUETTE | POLYAKOV, BY_MU | BY_MASS
    ALL = LOOPS | SLOPES


@cache
def loops_and_slopes(extras: Extras) -> tuple[bool, bool]:
    """The kernels that visit members get both loops at once, and both derivatives."""
    return bool(extras & Extras.LOOPS), bool(extras & Extras.SLOPES)


class Sums(NamedTuple):
    """Means over the members, with w = (det D)^flavours exp(-S).

    `abs_mean` and all later fields are in units of exp(log_scale), so that none overflows. Those
    after `sigma` mean something only where their `Extras` were asked for.
    """

    log_scale: float
    repairs: int  # times that an update was distrusted and redone from a fresh LU
    drift: float  # the largest relative gap measured between an updated and a fresh determinant
    abs_mean: float  # of |w|; NaN from an engine that visits no members
    rounding: float  # an estimate, on the high side, of the rounding error of sigma
    sigma: complex  # of w
    dsigma_dmu: complex
    dsigma_dm: complex
    plaquette: complex  # of w times the member's mean Re tr U_p / 3; 0 in one dimension
    polyakov: complex  # of w times the member's spatial mean of tr P / 3
    anti_polyakov: complex  # of w times the conjugate of that
    polyakov_square: complex  # of w times its squared modulus; NaN where `abs_mean` is

    @classmethod
    def from_row(cls, row: Rows) -> "Sums":
        return cls._make(unpack(row))

    def to_row(self) -> Rows:
        return np.concatenate([self[:5], np.array(self[5:], np.complex128).view(np.float64)])


class Canonical(NamedTuple):
    """Canonical weights: sigma(mu) = sum over q of values[q] exp(log_scales[q] + q mu Nt).

    Each weight has a scale of its own, since they span hundreds of decades.
    """

    quark_numbers: NDArray[np.int64]  # ascending; three times the baryon number
    log_scales: NDArray[np.float64]
    values: NDArray[np.complex128]
    bounds: NDArray[np.float64]  # on the rounding error, in the units of `values`
