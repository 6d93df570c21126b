"""One link field from a file of any known kind, told apart by its first bytes."""

import io
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import BinaryIO

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import Links, checked_links, lattice_of
from hpcsubset.storage.gauge import ildg, nersc
from hpcsubset.storage.gauge.gauge_data import check_size
from hpcsubset.storage.runs.run_file import read_run_links

_HDF5 = b"\x89HDF"
_PACKED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PK\x03\x04")


@dataclass(frozen=True)
class LinkFile:
    links: Links  # as stored, and within the tolerance of SU(3)
    model: Model | None  # the physics that the field was saved with, if any
    notes: tuple[str, ...]  # what the user should hear, such as a missing checksum


def read_links(
    path: str | os.PathLike[str],
    lattice: Lattice | str | None = None,
    *,
    point: int | None = None,
    chain: int = 0,
    step: int | None = None,
) -> LinkFile:
    """Read a .npy array, a run file, or a NERSC or ILDG file, on `lattice` if one is given.

    A run file gives the latest links of one `chain`, or those it saved at `step`. A scan needs a
    `point`. Bad input raises InputError.
    """
    path, notes = Path(path), list[str]()
    model: Model | None
    wanted = None if lattice is None else Lattice.parse(lattice)
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is no regular file: name a file of links")
        with path.open("rb") as file:
            start = file.read(64)
            file.seek(0)
            if start.startswith(_HDF5):
                model, links, damage = read_run_links(path, point, chain, step)
                notes += damage
            elif (point, chain, step) != (None, 0, None):
                raise InputError("only a run file has points, chains and steps: leave those out")
            elif start.startswith(np.lib.format.MAGIC_PREFIX):
                links = _read_array(file)
                model = _saved_model(physics_path(path), links)
            else:
                links, model = _read_gauge_file(file, start, wanted, notes), None
        links = checked_links(links, wanted)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(_naming(path, str(error))) from None
    return LinkFile(links, model, tuple(_naming(path, note) for note in notes))


def _naming(path: Path, text: str) -> str:
    return text if str(path) in text else f"{path}: {text}"


def physics_path(array_path: Path) -> Path:
    """Where the JSON of `Model.parameters()` may lie beside a .npy file."""
    return array_path.with_suffix(".physics.json")


def _read_gauge_file(
    file: BinaryIO, start: bytes, lattice: Lattice | None, notes: list[str]
) -> Links:
    if start.startswith(ildg.MAGIC):
        return ildg.read_ildg(file, lattice, notes)
    if start.lstrip().startswith(nersc.MAGIC):
        return nersc.read_nersc(file, notes)
    if start.startswith(_PACKED):
        raise InputError("the file is compressed or an archive: unpack it first")
    fault = "of no known kind" if start else "empty"
    raise InputError(f"the file is {fault}: give a .npy array, a run file, or a NERSC or ILDG file")


def _read_array(file: BinaryIO) -> Links:
    npy = np.lib.format
    try:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        lattice_of(np.broadcast_to(np.complex128(0), shape))
    except InputError:
        raise
    except (ValueError, SyntaxError, TokenError):
        raise InputError("the .npy header is cut or damaged: save the array again") from None
    if dtype.kind not in "cfiu":
        raise InputError(f"the array holds {dtype}: save complex numbers")
    start = file.tell()
    check_size(file.seek(0, io.SEEK_END) - start, math.prod(shape) * dtype.itemsize, shape)
    file.seek(0)
    return npy.read_array(file)


def _saved_model(path: Path, links: Links) -> Model | None:
    if not path.exists():
        return None
    try:
        saved = dict(json.loads(path.read_bytes()))
        lattice, mu = Lattice.parse(saved.pop("lattice")), saved.pop("mu")
        model = Model(lattice, complex(*mu) if isinstance(mu, list) else mu, **saved)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path.name} holds no physics ({error}): mend or remove it") from None
    if lattice != lattice_of(links):
        raise InputError(f"{path.name} is for another field, on {lattice}: remove it")
    return model
