"""A chain's random numbers, and their state as an array that a file can hold."""

import numpy as np
from numpy.typing import NDArray

_WORD = 2**64


def new_generator(stream: tuple[int, ...]) -> np.random.Generator:
    """The generator of one stream: a seed, and then numbers that tell its chains apart."""
    # SeedSequence pads with zeros and splits at 32 bits, so (1,) would equal (1, 0) and (2^32,)
    # would equal (0, 1). The text of the tuple has no such twins.
    return np.random.Generator(np.random.PCG64(list(repr(tuple(map(int, stream))).encode())))


def save_generator(rng: np.random.Generator) -> NDArray[np.uint64]:
    state = rng.bit_generator.state
    words = (*divmod(state["state"]["state"], _WORD), *divmod(state["state"]["inc"], _WORD))
    return np.array((*words, state["has_uint32"], state["uinteger"]), np.uint64)


def restore_generator(rng: np.random.Generator, saved: NDArray[np.uint64]) -> None:
    state_high, state_low, inc_high, inc_low, has_uint32, uinteger = saved.tolist()
    rng.bit_generator.state = {
        "bit_generator": "PCG64",
        "state": {"state": state_high * _WORD + state_low, "inc": inc_high * _WORD + inc_low},
        "has_uint32": has_uint32,
        "uinteger": uinteger,
    }
