from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.analysis.plots import draw_all
from hpcsubset.analysis.point import analyze_point
from hpcsubset.analysis.tables import label

from support.histories import UNSOLVED, made_up, noise


def test_different_points_never_share_a_file_name():
    changes = [{}, {"mu": 0.0}, {"mu": -0.3}, {"mu": 0.30000001}, {"mass": 1.0}, {"beta": 10.0}]
    changes += [{"flavours": 2}, {"boundary": "periodic"}, {"subset": "slices:1,2"}]
    points = [made_up(model=replace(UNSOLVED, **change)) for change in changes]
    points.append(made_up(ensemble="phase-quenched"))
    assert len(set(map(label, points))) == len(points)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("histories", "figures"),
    [
        ([{"density": []}], set()),
        ([{"density": [1.0], "ratio": [0.0]}], {"against", "history", "ratio"}),
        ([{"sign": -np.ones(50), "ratio": -np.ones(50)}], {"against", "history", "ratio"}),
        ([{"density": noise(50), "ratio": np.full(50, np.nan)}], {"against", "history"}),
        ([{"density": noise(10**6)}, {"density": noise(3)}], {"against", "history"}),
    ],
    ids=["empty", "one step", "negative", "strip", "long"],
)
def test_odd_runs_get_the_figures_that_they_can_have(histories, figures, tmp_path):
    point = made_up(*histories)
    draw_all([(point, analyze_point(point))], tmp_path, "quick")
    assert {path.name.partition("_")[0] for path in tmp_path.iterdir()} == figures
