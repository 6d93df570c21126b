"""The flags that several commands share."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import TypeVar

from hpcsubset.errors import InputError
from hpcsubset.inputs.keys import ENGINE, PHYSICS
from hpcsubset.inputs.model_input import read_model
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model

T = TypeVar("T")


def add_physics_flags(parser: ArgumentParser) -> None:
    """Each is None unless given; `model_from` reads them."""
    group = parser.add_argument_group("physics")
    for name, key in PHYSICS.items():
        group.add_argument(f"--{name}", help=key.meaning)


def add_engine_flags(parser: ArgumentParser) -> None:
    for name, key in ENGINE.items():
        parser.add_argument(f"--{name}", type=typed(key.read, name), help=key.meaning)
    parser.set_defaults(engine="auto")


def add_json_flag(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else")


def typed(reader: Callable[[str, object], T], name: str) -> Callable[[str], T]:
    """One of the readers in `inputs.values` as the `type` of a flag."""

    def read(text: str) -> T:
        try:
            return reader(name, text)
        except InputError as error:  # argparse would replace the message of a ValueError
            raise ArgumentTypeError(str(error)) from None

    return read


def physics_given(arguments: Namespace) -> dict[str, str]:
    """The physics flags on the command line, as typed."""
    return {name: text for name in PHYSICS if (text := getattr(arguments, name)) is not None}


def model_from(arguments: Namespace, lattice: Lattice | None = None) -> Model:
    """The one point that the physics flags name. `lattice` stands in for an absent --lattice."""
    given: dict[str, object] = {"lattice": lattice, **physics_given(arguments)}
    if given["lattice"] is None:
        raise InputError("no lattice was given: add one, such as --lattice 4x4")
    return read_model(**given)
