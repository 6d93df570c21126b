"""A stored run outlives the measurements that later releases add."""

import numpy as np
import pytest

import hpcsubset
from hpcsubset.sampling.measurement import MEASUREMENTS, Measurement

from support.released import copy_files
from support.runs import folder_bytes


@pytest.fixture
def released(tmp_path):
    """Two points in the phase-quenched ensemble, at mu = 0.3 and 0.35."""
    copy_files(tmp_path)
    return tmp_path / "auto.h5"


def test_stored_points_keep_their_columns_and_new_ones_get_a_new_measurement(released, request):
    twice = Measurement(
        ["sign"], lambda _: ["twice_the_sign"], lambda s: [2 * s.sums.sigma.real / s.norm]
    )
    MEASUREMENTS.insert(1, twice)
    request.addfinalizer(lambda: MEASUREMENTS.remove(twice))
    before = hpcsubset.history(released)
    more = {"mu": [0.3, 0.35, 0], "steps": 165, "target_error": "none"}
    with pytest.warns(RuntimeWarning):
        assert hpcsubset.run(output=released, resume=True, **more).finished
    *stored, new = hpcsubset.history(released)
    for old, chain in zip(before, stored, strict=True):
        assert list(chain.columns) == list(old.columns)
        for name, column in old.columns.items():
            assert len(chain.columns[name]) == 165
            np.testing.assert_array_equal(chain.columns[name][: len(column)], column)
        np.testing.assert_allclose(chain.columns["sign"], chain.columns["ratio"])
    np.testing.assert_allclose(new.columns["twice_the_sign"], 2 * new.columns["sign"])


def test_a_target_on_a_column_that_a_stored_point_lacks_is_refused(released):
    before = folder_bytes(released.parent)
    with pytest.raises(hpcsubset.InputError, match="did not measure"):
        hpcsubset.run(output=released, resume=True, target_error="phase_quenched_density=1%")
    assert folder_bytes(released.parent) == before
