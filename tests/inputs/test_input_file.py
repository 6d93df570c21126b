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
        return read_with_file("run", path, read_keys("run", flags.items()))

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
        read_with_file("run", tmp_path / "absent.toml", {})


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        pytest.param(text, limit, id=limit)
        for text, limit in [
            ("#" * 2**21, "1048576 bytes"),
            ("\n" * 10**6, "100000 lines"),
            ("mu = [" + "1," * 400_000 + "]", "50000 list entries"),
            ("a=1\n" * 2000, "1000 keys"),
            ("[a]\n" * 2000, "1000 keys and headings"),
            ("steps = " + "1" * 10**6, "4096 characters"),
            ("mu = " + "[" * 100 + "]" * 100, "64 nested"),
            ("a." * 2000 + "mu = 1", "64 nested levels"),
        ]
    ],
)
def test_a_file_past_a_limit_is_refused_before_it_is_parsed(read, text, limit):
    with pytest.raises(InputError, match=f"past the limit of {limit}"):
        read(text)


@pytest.mark.parametrize("between", [", ", ",\n"])
def test_the_longest_scan_is_within_the_limits(read, between):
    mu = tuple(k / 7000 for k in range(10_000))
    assert read(f"mu = [{between.join(map(str, mu))}]") == {"mu": mu}


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ('"Al\u2019s\xa0run.h5"', "Al\u2019s\xa0run.h5"),
        ("Al's run.h5  # bare", "Al's run.h5"),
        ("Al\u2019s.h5", "Al\u2019s.h5"),
        ("'a#b.h5'", "a#b.h5"),
    ],
)
def test_a_file_name_stays_as_it_was_typed(read, typed, name):
    assert str(read(f"output = {typed}")["output"]) == name


@pytest.mark.parametrize(
    "text",
    [
        "target_error = density=0.01, sign=1%",
        'target-error = {density = 0.01, sign = "1%"}',
        "[target_error]\ndensity = 0.01\nsign = 1%",
    ],
)
def test_targets_may_be_a_table(read, text):
    assert list(map(str, read(text)["target_error"])) == ["density=0.01", "sign=1%"]
