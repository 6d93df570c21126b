"""ILDG gauge files: LIME records that hold the links, their format and perhaps a checksum."""

import io
import re
import struct
import zlib
from typing import BinaryIO, NamedTuple

import numpy as np

from hpcsubset.errors import InputError
from hpcsubset.physics.gauge import plaquette_traces
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.su3 import Links, checked_links
from hpcsubset.storage.gauge.gauge_data import BIG, LITTLE, TOLERANCE, Layout, check_size

NAME = "ILDG"

_MAGIC = bytes.fromhex("456789ab")
_HEAD = struct.Struct(">4s4xQ128s")  # magic, version and flags, length, type
_BINARY = "ildg-binary-data"
_LONGEST_TEXT = 2**16


class _Record(NamedTuple):
    kind: str
    start: int
    length: int


def matches(start: bytes) -> bool:
    return start.startswith(_MAGIC)


def read(file: BinaryIO, lattice: Lattice | None, notes: list[str]) -> Links:
    records = _records(file)
    fields = [record for record in records if record.kind == _BINARY]
    if len(fields) != 1:
        raise InputError(
            f"the LIME file has {len(fields)} records of {_BINARY}, not one: "
            "copy it again if it was cut, or save one gauge field in the ILDG format"
        )
    (binary,) = fields
    if (description := _text(file, records, "ildg-format")) is not None:
        layout = _stated_layout(description)
    else:
        layout = _implied_layout(lattice, binary.length)
        notes.append(f"the file has no ildg-format record, and was read as {layout}")
    check_size(binary.length, layout.size, layout)
    file.seek(binary.start)
    data = file.read(binary.length)
    if (checksum := _text(file, records[records.index(binary) :], "scidac-checksum")) is not None:
        _check_sums(data, layout.site_bytes, checksum)
    else:
        notes.append("the file has no checksum, so damage to it may go unseen")
    if (order := layout.likeliest_order(data, [BIG, LITTLE])) == LITTLE:
        notes.append("the links are little-endian, against the ILDG standard, and were read so")
    links = checked_links(layout.links(data, order))
    _check_plaquette(links, _text(file, records, "xlf-info") or "")
    return links


def _records(file: BinaryIO) -> list[_Record]:
    size, position, records = file.seek(0, io.SEEK_END), 0, []
    while position < size:
        file.seek(position)
        head = file.read(_HEAD.size)
        if not _MAGIC.startswith(head[: len(_MAGIC)]):
            raise InputError(
                f"the file is oversized or damaged, since its last {size - position} bytes are no "
                "LIME record: copy it again"
            )
        if len(head) < _HEAD.size:
            raise InputError("the file is cut short in the head of a LIME record: copy it again")
        _, length, kind = _HEAD.unpack(head)
        record = _Record(kind.partition(b"\0")[0].decode("latin-1"), position + _HEAD.size, length)
        if record.start + length > size:
            raise InputError(
                f"the file is cut short, with {size - record.start} of the {length} bytes of its "
                f"record {record.kind!r}: copy it again"
            )
        records.append(record)
        position = record.start + length + -length % 8
    return records


def _text(file: BinaryIO, records: list[_Record], kind: str) -> str | None:
    """The first record of this kind."""
    for record in records:
        if record.kind == kind:
            file.seek(record.start)
            return file.read(min(record.length, _LONGEST_TEXT)).decode("latin-1")
    return None


def _element(xml: str, name: str, pattern: str = r"[0-9]{1,9}", default: str | None = None) -> str:
    """Found by pattern, since a parser refuses the stray bytes that codes leave around the XML."""
    element = re.search(rf"<(?:\w+:)?{name}\s*>([^<]*)<", xml)
    text = element[1].strip() if element else default
    if text is None or not re.fullmatch(pattern, text):
        fault = f"no <{name}>" if text is None else f"{text!r} as <{name}>"
        raise InputError(f"the ILDG file has {fault}: save it again as an SU(3) gauge field")
    return text


def _stated_layout(xml: str) -> Layout:
    _element(xml, "field", "su3gauge", default="su3gauge")
    lattice = Lattice(tuple(int(_element(xml, name)) for name in ("lt", "lx", "ly", "lz")))
    bits, rows = _element(xml, "precision", "32|64"), _element(xml, "rows", "2|3", default="3")
    return Layout(lattice, int(bits), int(rows))


def _implied_layout(lattice: Lattice | None, size: int) -> Layout:
    if lattice is None or lattice.dimensions != 4:
        raise InputError(
            "the file has no ildg-format record to name its lattice: "
            "give the four extents, time first, as in --lattice 4x8x8x8"
        )
    single, double = Layout(lattice, 32, 3), Layout(lattice, 64, 3)
    if size not in (single.size, double.size):
        raise InputError(
            f"the file has {size} bytes of links, where the lattice {lattice} takes {single.size} "
            f"or {double.size}: give the right --lattice"
        )
    return single if size == single.size else double


def _check_sums(data: bytes, site_bytes: int, xml: str) -> None:
    """SciDAC's: the XOR of each site's CRC32, rotated left by the site's number mod 29 and 31."""
    sites = range(0, len(data), site_bytes)
    crcs = np.array([zlib.crc32(data[start : start + site_bytes]) for start in sites], np.uint64)
    for name, modulus in ("suma", 29), ("sumb", 31):
        shifted = int(
            np.bitwise_xor.reduce(crcs << np.arange(len(crcs), dtype=np.uint64) % modulus)
        )
        found = shifted % 2**32 ^ shifted >> 32
        stated = int(_element(xml, name, "(0x)?[0-9a-fA-F]{1,8}"), 16)
        if found != stated:
            raise InputError(
                f"the links have the checksum {found:x}, but the file states {name} = {stated:x}: "
                "it is damaged, so copy it again"
            )


def _check_plaquette(links: Links, info: str) -> None:
    """ILDG has no place for it, but tmLQCD states one in a record of its own. 0 stands for none."""
    stated = re.search(r"plaquette *= *(\d+\.\d+(?:[eE][-+]?\d+)?)", info)
    if stated and float(stated[1]):
        found = plaquette_traces(links).real.mean()
        if abs(found - float(stated[1])) > TOLERANCE:
            raise InputError(
                f"the links have the plaquette {found:.10f}, but the record xlf-info states "
                f"{stated[1]}: check the extents, or copy the file again"
            )
