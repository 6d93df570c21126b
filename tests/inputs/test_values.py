import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.model_input import read_lattices


@pytest.mark.parametrize(
    ("typed", "points"),
    [
        ("0.3", [0.3]),
        (" '.3' ", [0.3]),
        ("\N{MINUS SIGN}0.3", [-0.3]),
        ("0.1, 0.2,0.3", [0.1, 0.2, 0.3]),
        ("[0,3]", [0, 3]),
        ("0,1,2", [0, 1, 2]),
        ("0,0.3", [0, 0.3]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("0:0.35:0.1", [0, 0.1, 0.2, 0.3]),
        ("0.2:-0.2:-0.2", [0.2, 0, -0.2]),
        ("0:1:1,2.5", [0, 1, 2.5]),
        (np.array([0.1, 0.2]), [0.1, 0.2]),
        (np.float64(0.3), [0.3]),
        (["0.1", 2], [0.1, 2]),
    ],
)
def test_a_scan_gives_the_very_numbers_that_one_would_type(typed, points):
    assert values.scan("mu", typed) == tuple(points)


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("0,3", "decimal comma"),
        ("-0, 25", "decimal comma"),
        ("0,1,0,2", "twice"),
        ("0,1;0,2", "one number"),
        ("0:0,5:0,1", "start:stop:step"),
        ("nan", "finite"),
        ("1e999", "finite"),
        ("0.25j", "real"),
        ("0:1", "start:stop:step"),
        ("0:1:0", "must lead"),
        ("1:0:0.1", "must lead"),
        ("0:1:1e-300", "limit of 10000"),
        ([], "empty"),
        (True, "one number"),
    ],
)
def test_a_doubtful_scan_is_refused_with_the_cause(typed, cause):
    with pytest.raises(InputError, match=cause):
        values.scan("mu", typed)


@pytest.mark.parametrize(
    ("typed", "seconds"),
    [
        ("90m", 5400),
        ("01:30:00", 5400),
        ("1H 30 min", 5400),
        ("1.5h", 5400),
        (5400, 5400),
        ("90:00", 5400),
        ("2-12:00", 216000),
        ("1-00:00:30", 86430),
        ("50ms", 0.05),
        (datetime.time(1, 30), 5400),
        (datetime.timedelta(hours=1.5), 5400),
    ],
)
def test_durations_are_read_as_people_and_slurm_write_them(typed, seconds):
    assert values.duration("wall_time", typed) == seconds


@pytest.mark.parametrize("typed", ["-5s", "1,5h", "1:90", "3 weeks", "inf", ""])
def test_what_is_no_duration_is_refused(typed):
    with pytest.raises(InputError, match="must be a duration"):
        values.duration("wall_time", typed)


@pytest.mark.parametrize("typed", ["1000", "1e3", "1_000", "1000.0", 1000.0, np.int32(1000)])
def test_whole_numbers_may_be_written_in_any_notation(typed):
    assert values.whole("steps", typed) == 1000


@pytest.mark.parametrize("typed", ["1,000", "1.000", "1.5", "-1", "nan", "1e99999999", True, ""])
def test_what_may_not_be_whole_is_refused(typed):
    with pytest.raises(InputError, match="steps"):
        values.whole("steps", typed)


@pytest.mark.parametrize(
    ("typed", "lattices"),
    [
        ("4X4", "4x4"),
        ("4\N{MULTIPLICATION SIGN}4", "4x4"),
        ("4 x 4", "4x4"),
        ("[4, 4]", "4x4"),
        ("4,4", "4x4"),
        ([6, 4], "6x4"),
        (np.array([6, 4]), "6x4"),
        (4, "4"),
        ("4x4, 6x4", "4x4 6x4"),
        ("[[4, 4], [6, 4]]", "4x4 6x4"),
        ([[4, 4], "6x4"], "4x4 6x4"),
        ("[4],[6]", "4 6"),
    ],
)
def test_lattices_are_read_in_every_spelling(typed, lattices):
    assert " ".join(map(str, read_lattices("lattice", typed))) == lattices


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("4x3", "even"),
        ("6,4", "one lattice or a scan"),
        ("2x2x2x2x2", "1 to 4 extents"),
        ("100000x100000", "limit"),
        ("4x4,4X4", "twice"),
        ("4.5x4", "cannot read"),
    ],
)
def test_bad_lattices_are_refused_with_the_cause(typed, cause):
    with pytest.raises(InputError, match=cause):
        read_lattices("lattice", typed)


@pytest.mark.parametrize("read", [values.scan, values.whole, values.duration, read_lattices])
@given(typed=st.text("0123456789.,:-+ex[]() hmj_\n\N{SUPERSCRIPT TWO}", max_size=12))
def test_any_text_is_read_or_refused_in_one_line(read, typed):
    try:
        outcome = repr(read("key", typed))
    except InputError as error:
        outcome = str(error)
    assert len(outcome.splitlines()) == 1
