"""The gauge files of other codes."""

import json
import re
import struct
import tracemalloc
from operator import itemgetter
from pathlib import Path

import numpy as np
import pytest

from hpcsubset.api.weight import weight
from hpcsubset.errors import InputError
from hpcsubset.physics.gauge import mean_plaquette
from hpcsubset.storage.gauge.link_files import read_links

from support.fields import field
from support.gauge_files import ildg, lime_record, milc, nersc, openqcd, partfile, scidac

EXPECTED = Path(__file__).parents[4] / "shared" / "gauge" / "expected.json"

LINKS = field("2x4x2x6")[1]  # over 31 sites, so that the checksums' rotations wrap
NERSC, ILDG, SCIDAC, MILC, OPENQCD = (
    write(LINKS) for write in (nersc, ildg, scidac, milc, openqcd)
)
PROPAGATOR = scidac(LINKS, datatype="USQCD_D3_DiracFermion", typesize=192, datacount=3)
OPEN = LINKS.copy()
OPEN[-1, ..., 0, :, :] = 0
SIGNED = LINKS.copy()
SIGNED[-1, ..., 0, :, :] *= -1
STALE = lime_record("xlf-info", b"plaquette = 0.5")
BARE = ildg(LINKS, without=("ildg-format", "scidac-checksum", "xlf-info"))


@pytest.fixture
def read(tmp_path):
    def read(content, lattice=None):
        path = tmp_path / "field.npy"  # a suffix that misleads
        path.write_bytes(content)
        return read_links(path, lattice)

    return read


def flipped(content, place):
    """With one bit changed."""
    changed = bytearray(content)
    changed[place] ^= 1
    return bytes(changed)


@pytest.mark.parametrize("write", [nersc, ildg])
@pytest.mark.parametrize("rows", [2, 3])
@pytest.mark.parametrize("order", [">", "<"])
@pytest.mark.parametrize("bits", [32, 64])
def test_every_layout_gives_the_links_as_stored(read, write, rows, order, bits):
    found = read(write(LINKS, bits, order, rows))
    stored = LINKS.astype(f"c{bits // 4}")
    np.testing.assert_array_equal(found.links[..., :rows, :], stored[..., :rows, :])
    np.testing.assert_allclose(found.links, LINKS, rtol=0, atol=3e-7 if bits == 32 else 1e-15)
    assert len(found.notes) == (write is ildg and order == "<")


@pytest.mark.parametrize("order", [">", "<"])
@pytest.mark.parametrize("start", ["hot", "cold"])
@pytest.mark.parametrize("more", [{}, {"CHECKSUM": None}])
@pytest.mark.parametrize("stated", ["IEEE32", None])
def test_an_unstated_byte_order_is_found(read, order, start, more, stated):
    links = field("2x2x2x2", start)[1]
    found = read(nersc(links, 32, order, 2, FLOATING_POINT=stated, **more))
    np.testing.assert_allclose(found.links, links, rtol=0, atol=3e-7)


def test_an_untidy_header_is_read(read):
    content = nersc(LINKS, newline=" \r\n", PLAQUETTE="", LINK_TRACE=None, CREATOR="Jörg Weiß")
    np.testing.assert_array_equal(read(content).links, LINKS)


@pytest.mark.parametrize(
    "content",
    [nersc(LINKS, CHECKSUM=None), ildg(LINKS, without=["scidac-checksum"])],
    ids=["nersc", "ildg"],
)
def test_a_missing_checksum_only_warns(read, content):
    found = read(content)
    np.testing.assert_array_equal(found.links, LINKS)
    assert ["no checksum" in note for note in found.notes] == [True]


@pytest.mark.parametrize("bits", [32, 64])
def test_a_bare_binary_record_takes_the_lattice_from_the_user(read, bits):
    found = read(ildg(LINKS, bits, without=["ildg-format"]), "2x4x2x6")
    np.testing.assert_array_equal(found.links, LINKS.astype(f"c{bits // 4}"))
    assert f"{bits} bits" in found.notes[0]


@pytest.mark.parametrize("data", ["scidac-binary-data", "ildg-binary-data"])
@pytest.mark.parametrize("order", [">", "<"])
@pytest.mark.parametrize("bits", [32, 64])
def test_a_scidac_file_is_read(read, bits, order, data):
    found = read(scidac(LINKS, bits, order, data))
    np.testing.assert_array_equal(found.links, LINKS.astype(f"c{bits // 4}"))
    assert len(found.notes) == (order == "<")


def test_the_gauge_field_is_found_among_other_fields(read):
    other = scidac(field("2x4x2x6", "cold")[1], 32, typesize=24, datacount=1)
    np.testing.assert_array_equal(read(other + SCIDAC + other).links, LINKS)


@pytest.mark.parametrize("order", [">", "<"])
def test_a_milc_file_is_read(read, order):
    found = read(milc(LINKS, order))
    np.testing.assert_array_equal(found.links, LINKS.astype("c8"))
    assert not found.notes


@pytest.mark.parametrize("head", [None, (4, 6, 2, 8) * 2 + (0,) * 4], ids=["export", "only block"])
@pytest.mark.parametrize("start", ["hot", "cold"])
def test_an_openqcd_file_is_read(read, head, start):
    links = field("4x6x2x8", start)[1]
    np.testing.assert_array_equal(read(openqcd(links, head=head)).links, links)


def test_a_nersc_file_that_states_no_precision_may_have_64_bits(read):
    np.testing.assert_array_equal(read(nersc(LINKS, FLOATING_POINT=None)).links, LINKS)


@pytest.mark.parametrize(
    "content",
    [
        STALE + ILDG,
        STALE + SCIDAC,
        nersc(LINKS, PLAQUETTE=0.5),
        nersc(LINKS, PLAQUETTE="unknown"),
        nersc(LINKS, LINK_TRACE=0.5),
    ],
    ids=["ildg", "scidac", "nersc", "nersc word", "nersc link trace"],
)
def test_a_stale_mean_beside_a_matching_checksum_only_warns(read, content):
    found = read(content)
    np.testing.assert_array_equal(found.links, LINKS)
    assert ["out of date" in note for note in found.notes] == [True]


def test_deeply_nested_xml_is_no_obstacle(read):
    nested = "su3gauge</field>" + "<a>" * 9000 + "</a>" * 9000 + "<field>"
    np.testing.assert_array_equal(read(ildg(LINKS, field=nested)).links, LINKS)


FAULTS = {
    "nersc last bit": (flipped(NERSC, -1), None, "checksum"),
    "nersc wrong order": (nersc(LINKS, FLOATING_POINT="IEEE64LITTLE"), None, "checksum"),
    "nersc plaquette": (nersc(LINKS, PLAQUETTE=0.5, CHECKSUM=None), None, "states PLAQUETTE = 0.5"),
    "nersc nan plaquette": (nersc(LINKS, PLAQUETTE="nan", CHECKSUM=None), None, "states PLAQUETTE"),
    "nersc link trace": (nersc(LINKS, LINK_TRACE=0.5, CHECKSUM=None), None, "link trace"),
    "nersc swapped extents": (nersc(LINKS, DIMENSION_1=6, DIMENSION_3=4), None, "on 2x4x2x6, not"),
    "nersc cut": (NERSC[:-8], None, "cut short"),
    "nersc cut header": (NERSC[:90], None, "no END_HEADER"),
    "nersc oversized": (NERSC + b"\n", None, "oversized"),
    "nersc no extent": (nersc(LINKS, DIMENSION_2=None), None, "no DIMENSION_2"),
    "nersc odd extent": (nersc(LINKS, DIMENSION_2=3), None, "even extents"),
    "nersc su2": (nersc(LINKS, DATATYPE="4D_SU2_GAUGE"), None, "DATATYPE"),
    "nersc number format": (nersc(LINKS, FLOATING_POINT="TIDSP32"), None, "IEEE32 or IEEE64"),
    "nersc other lattice": (NERSC, "4x4x4x4", "2x4x2x6, not 4x4x4x4"),
    "nersc not su3": (nersc(1.001 * LINKS), None, r"from SU\(3\)"),
    "nersc nan": (nersc(np.nan * LINKS, rows=2), None, "NaN"),
    "ildg bit": (flipped(ILDG, 5007), None, "checksum"),
    "ildg sumb": (ILDG.replace(b"<sumb>", b"<sumc>"), None, "sumb"),
    "ildg swapped extents": (ildg(LINKS, lx=6, lz=4), None, "on 2x4x2x6, not on 2x6x2x4"),
    "ildg plaquette": (STALE + ildg(LINKS, without=["scidac-checksum"]), None, "states 0.5"),
    "ildg cut": (ILDG[:9000], None, "cut short.*ildg-binary-data"),
    "ildg cut in a head": (ILDG[:100], None, "cut short"),
    "ildg no links": (ildg(LINKS, without=["ildg-binary-data"]), None, "0 records"),
    "ildg two fields": (ILDG + ILDG, None, "2 records"),
    "ildg trailing bytes": (ILDG + bytes(200), None, "oversized"),
    "ildg oversized record": (ildg(LINKS, precision=32), None, "oversized"),
    "ildg su2": (ildg(LINKS, field="su2gauge"), None, "su2gauge"),
    "ildg precision": (ildg(LINKS, precision=16), None, "precision"),
    "scidac bit": (flipped(SCIDAC, 5007), None, "checksum"),
    "scidac cut": (SCIDAC[:9000], None, "cut short.*scidac-binary-data"),
    "scidac propagator": (PROPAGATOR, None, "SciDAC file holds 'USQCD_D3_DiracFermion'"),
    "scidac su2": (scidac(LINKS, datatype="D2_ColorMatrix", typesize=64), None, "holds 'D2_Col"),
    "scidac two fields": (SCIDAC + SCIDAC, None, "2 records"),
    "scidac part": (scidac(LINKS, volfmt=2), None, "one part.*single file"),
    "scidac three extents": (scidac(LINKS, dims="4 4 6"), None, "dims"),
    "scidac other volume": (scidac(LINKS, dims="4 4 4 4"), None, "cut short"),
    "milc bit": (flipped(MILC, -1), None, "checksum"),
    "milc second sum": (flipped(MILC, 95), None, "checksum"),
    "milc cut": (MILC[:-4], None, "cut short.*MILC"),
    "milc cut header": (MILC[:50], None, "cut short.*MILC"),
    "milc checkpoint": (milc(LINKS, site_order=1), None, "save_serial"),
    "openqcd cut": (OPENQCD[:-8], None, "cut short.*openQCD"),
    "openqcd plaquette": (openqcd(LINKS, 0.5), None, "states 0.5"),
    "openqcd open": (openqcd(OPEN), None, "open boundaries"),
    "bare without lattice": (BARE, None, "lattice="),
    "bare on two dimensions": (BARE, "8x12", "four extents"),
    "bare on another volume": (BARE, "4x4x4x4", "right lattice"),
    "bare on twice the volume": (BARE, "4x4x2x6", "32 bits, so check lattice"),
    "bare part": (partfile(BARE), "2x4x2x6", "one part.*single file"),
    "ildg part": (partfile(ildg(LINKS, lt=4)), None, "one part"),
    "ildg part by its volfmt": (scidac(LINKS, volfmt=1) + ILDG, None, "one part"),
    "scidac part 1": (
        partfile(lime_record("scidac-binary-data", bytes(576))),
        None,
        "one part",
    ),
    "scidac box": (scidac(LINKS, dims="4 2 6 8", recordtype=2), None, "only a part of the lattice"),
    "scidac three dimensions": (scidac(LINKS, datacount=3), None, "3 for each site.*four dim"),
    "ildg open": (ildg(OPEN), None, "open boundaries"),
    "ildg smeared": (ildg(1.3 * LINKS, 32, "<"), None, r"is 1.2e\+00 from SU\(3\)"),
    "nersc boundary sign": (nersc(SIGNED), None, "staggered phases or a boundary sign"),
    "milc boundary sign": (milc(SIGNED), None, "staggered phases or a boundary sign"),
    "milc version 4": (struct.pack(">i", 0xE7DA) + MILC[4:], None, "MILC before version 5"),
    "milc propagator": (struct.pack("<i", 0x5AA9) + MILC[4:], None, "propagator of MILC"),
    "fermilab": (struct.pack("<i", 0x71626434) + MILC[4:], None, "Fermilab"),
    "ildg u(3)": (ildg(np.exp(0.1j) * LINKS), None, r"in U\(3\)"),
    "openqcd block": (
        openqcd(LINKS, head=(4, 4, 4, 6, 2, 4, 2, 6, 2, 0, 2, 0)),
        None,
        "one of the 4 blocks.*4x4x4x6.*export",
    ),
    "openqcd block of a huge lattice": (
        openqcd(LINKS, head=(64, 64, 64, 48, 2, 4, 2, 6, 0, 0, 0, 0)),
        None,
        "one of the 131072 blocks",
    ),
    "openqcd process": (
        openqcd(LINKS, head=(2, 1, 1, 1, 2, 4, 2, 6, 1, 1, 1, 1, 1, 0, 0, 0)),
        None,
        "one process.*export",
    ),
    "openqcd momenta": (OPENQCD[:24] + np.ones(96 * 32).tobytes(), None, "momenta"),
    "openqcd head alone": (OPENQCD[:16], None, "no gauge field"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_file_is_refused_in_one_line_with_the_cause(read, fault):
    content, lattice, cause = FAULTS[fault]
    with pytest.raises(InputError) as refusal:
        read(content, lattice)
    (line,) = str(refusal.value).splitlines()
    _, named, reason = line.partition("field.npy: ")
    assert named
    assert re.search(cause, reason)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (nersc(LINKS, **{f"DIMENSION_{axis}": 16 for axis in (1, 2, 3, 4)}), "cut short, with"),
        (nersc(LINKS, DIMENSION_4=10**12), "past the limit"),
        (ildg(LINKS, lt=16, lx=16, ly=16, lz=16), "cut short, with"),
        (lime_record("ildg-binary-data", b"").replace(bytes(8), b"\xff" * 8, 1), "cut short, with"),
        (b"BEGIN_HEADER\n" + b"a = b\n" * 2**20, "within the limit"),
        (nersc(LINKS, DIMENSION_4="9" * 10**5), r"^.{,400}$"),
        (lime_record("note", b"") * 10**5, "limit of 1000 records"),
        (ildg(LINKS, note=" " * 10**7), "ildg-format is past the limit"),
        (scidac(LINKS, dims="64 64 64 64"), "past the limit"),
        (MILC[:4] + bytes([0, 0, 0, 16] * 4) + MILC[20:], "cut short, with"),
        (bytes([16, 0, 0, 0] * 4) + OPENQCD[16:], "cut short, with"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_past_a_limit_is_refused_in_little_memory(read, content, cause):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("path", sorted(EXPECTED.parent.glob("*.vol000?")), ids=lambda p: p.name)
@pytest.mark.parametrize("lattice", [None, "2x4x4x4"])
def test_the_parts_that_qio_wrote_are_refused_as_parts(path, lattice):
    with pytest.raises(InputError, match="one part of a field"):
        read_links(path, lattice)


@pytest.mark.skipif(not EXPECTED.exists(), reason="these files are not part of this project")
def test_the_only_block_that_openqcd_wrote_equals_its_export():
    names = (f"openqcd-2.0-{kind}-6x4x8x4" for kind in ("block", "periodic"))
    np.testing.assert_array_equal(*(read_links(EXPECTED.with_name(name)).links for name in names))


@pytest.mark.parametrize(
    "case", json.loads(EXPECTED.read_text()) if EXPECTED.exists() else [], ids=itemgetter("file")
)
def test_files_of_other_codes_give_their_known_values(case):
    """Skipped unless these files lie beside the checkout: they are not part of this project."""
    found = read_links(EXPECTED.with_name(case["file"]), case["lattice"])
    assert bool(found.notes) == (case["file"] == "conf_00000100.ildg")  # which has only the links
    assert mean_plaquette(found.links) == pytest.approx(case["plaquette"], abs=1e-9)
    if "subset" in case:
        result = weight(found.links, subset=case["subset"], mass=case["mass"], mu=case["mu"])
        for key in ("log_abs_sigma", "phase"):
            assert getattr(result, key) == pytest.approx(case[key], abs=1e-9)
