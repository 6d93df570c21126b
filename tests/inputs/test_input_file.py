import codecs

import pytest

from hpcsubset.errors import InputError
from hpcsubset.inputs.options import read_keys, read_with_file
from hpcsubset.physics.lattice import Lattice

TEXT = """\
# \N{MICRO SIGN} near the onset
lattice = "4\N{MULTIPLICATION SIGN}4"
mu = -0.3
flavours = 2
wall_time = "90m"
"""
CLEAN = {"lattice": (Lattice((4, 4)),), "mu": (-0.3,), "flavours": 2, "wall_time": 5400}


@pytest.fixture
def read(tmp_path):
    def read(data, **flags):
        path = tmp_path / "input.toml"
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return read_with_file(path, read_keys("run", flags.items()))

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_editor_may_save_the_file(read, encoding, newline):
    assert read(TEXT.replace("\n", newline).encode(encoding)) == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        'Lattice = [4, 4]\nMU = "-0.3"\nflavors = "2"\nwall-time = 01:30:00',
        "lattice = 4 x 4  # bare\nmu = -.3\nflavours = 2.0\nWall_Time = 1h30m",
        '[physics]\nlattice = "4X4"\nmu = [\n-0.3,\n]\nflavours = 2\n[job]\nwall_time = 5400',
        TEXT.replace('"90m"', "\N{LEFT DOUBLE QUOTATION MARK}90m\N{RIGHT DOUBLE QUOTATION MARK}"),
    ],
)
def test_untidy_keys_and_values_give_the_clean_result(read, text):
    assert read(text) == CLEAN


def test_a_flag_wins_over_the_file(read):
    assert read(TEXT.replace("-0.3", "nan"), mu="0.5", mass=None) == CLEAN | {"mu": (0.5,)}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("stpes = 10", "unknown key 'stpes': the nearest known one is steps"),
        ("mu = 0,3", "decimal comma"),
        ("mu = nan", "finite"),
        ("steps = 1.000", "two readings"),
        ("mu = 0.1\nMu = 0.2", "given twice"),
        ("mu = 0.1\nmu = 0.2", "line 2"),
        ("steps = 5\nmu: 0.2", "line 2"),
        ("resume = maybe", "true or false"),
        ("wall_time = 0", "longer than zero"),
        (b"\x89HDF\r\n", "--resume"),
        (codecs.BOM_UTF16_LE + b"m", "not a text file"),
    ],
)
def test_a_bad_file_is_refused_by_name_in_one_line(read, data, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(data)
    assert "input.toml" in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: No such file"):
        read_with_file(tmp_path / "absent.toml", {})
