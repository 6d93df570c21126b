import numpy as np
import pytest

from hpcsubset.analysis.correlations import correlated

from support.histories import mean_of, noise


def test_a_correlation_between_different_steps_is_found():
    """The means of a series and of its delayed copy are the same, though single steps differ."""
    first, other = noise(20_003, tau=3), noise(20_000, tau=3, seed=1)
    columns = first[3:], first[:-3], first[3:] + other
    series = [mean_of(*np.split(1e-200 * column, 2)) for column in columns]
    found = correlated([each.estimate() for each in series], series)
    assert np.corrcoef(columns)[0, 1] < 0.4
    assert found.correlation[0, 1] > 0.9
    assert found.correlation[0, 2] == pytest.approx(0.5**0.5, abs=0.05)
