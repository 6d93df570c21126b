"""NERSC and ILDG files, written link by link from the formats' descriptions."""

import struct
import zlib

import numpy as np

from hpcsubset.physics.gauge import mean_plaquette


def site_numbers(links, rows):
    """A list of real numbers for each site, in the order of both formats."""
    nt, nx, ny, nz = links.shape[:4]
    return [
        [
            part
            for direction in (1, 2, 3, 0)
            for entry in links[t, x, y, z, direction, :rows].ravel().tolist()
            for part in (entry.real, entry.imag)
        ]
        for t, z, y, x in np.ndindex(nt, nz, ny, nx)
    ]


def packed(numbers, bits, order):
    return struct.pack(f"{order}{len(numbers)}{'f' if bits == 32 else 'd'}", *numbers)


def nersc(links, bits=64, order=">", rows=3, newline="\n", **changes):
    """The bytes of a file. A change of None drops that key."""
    numbers = [number for site in site_numbers(links, rows) for number in site]
    native = packed(numbers, bits, "=")
    header = {
        "DATATYPE": "4D_SU3_GAUGE" + "_3x3" * (rows == 3),
        **{f"DIMENSION_{axis}": links.shape[axis % 4] for axis in (1, 2, 3, 4)},
        "CHECKSUM": f"{sum(struct.unpack(f'={len(native) // 4}I', native)) % 2**32:x}",
        "LINK_TRACE": f"{np.einsum('...aa', links).real.mean() / 3:.10f}",
        "PLAQUETTE": f"{mean_plaquette(links):.10f}",
        "ENSEMBLE_LABEL": "a = b",
        "FLOATING_POINT": f"IEEE{bits}{'BIG' if order == '>' else 'LITTLE'}",
    } | changes
    lines = [f"{key} = {value}" for key, value in header.items() if value is not None]
    text = newline.join(["BEGIN_HEADER", *lines, "END_HEADER", ""])
    return text.encode() + packed(numbers, bits, order)


def lime_record(kind, content):
    head = struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(content), kind.encode())
    return head + content + bytes(-len(content) % 8)


def ildg(links, bits=64, order=">", rows=3, without=(), **changes):
    """The bytes of a file, `without` some kinds of record. `changes` are to the format's XML."""
    sites = [packed(site, bits, order) for site in site_numbers(links, rows)]
    sums = dict.fromkeys((29, 31), 0)
    for number, site in enumerate(sites):
        for modulus in sums:
            word, turn = f"{zlib.crc32(site):032b}", number % modulus
            sums[modulus] ^= int(word[turn:] + word[:turn], 2)
    elements = {"field": "su3gauge", "precision": bits} | ({"rows": 2} if rows == 2 else {})
    elements |= dict(zip(("lt", "lx", "ly", "lz"), links.shape, strict=False)) | changes
    body = "".join(f"\n <{name}> {value} </{name}>" for name, value in elements.items())
    records = {
        "xlf-info": f"plaquette = {mean_plaquette(links):14.12f}\n trajectory nr = 7".encode(),
        "ildg-format": f'<ildgFormat xmlns="http://www.lqcd.org/ildg">{body}</ildgFormat>\0'.encode(),
        "ildg-binary-data": b"".join(sites),
        "scidac-checksum": f"<c><suma>{sums[29]:x}</suma><sumb>{sums[31]:x}</sumb></c>".encode(),
    }
    return b"".join(lime_record(*record) for record in records.items() if record[0] not in without)
