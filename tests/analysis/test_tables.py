import csv
import io
from dataclasses import replace

import numpy as np
import pytest

from hpcsubset.analysis.point import analyze_point
from hpcsubset.analysis.tables import csv_text, label, table
from hpcsubset.inputs.model_input import read_model

from support.histories import UNSOLVED, made_up, noise


def test_different_points_never_share_a_file_name():
    changes = [{}, {"mu": 0.0}, {"mu": -0.3}, {"mu": 0.30000001}, {"mass": 1.0}, {"beta": 10.0}]
    changes += [{"flavours": 2}, {"boundary": "periodic"}, {"subset": "slices:1,2"}]
    changes += [{"subset": "slices:1"}, {"subset": "drawn:1e6"}, {"subset": "drawn:1e5"}]
    points = [made_up(model=replace(UNSOLVED, **change)) for change in changes]
    points.append(made_up(ensemble="phase-quenched"))
    for first in (0, 1):
        slices = ",".join(map(str, [*range(100), 100 + first]))
        points.append(made_up(model=read_model("128x2", subset=f"slices:{slices}")))
    names = {label(point.parameters()) for point in points}
    assert len(names) == len(points)
    assert {"4x2_mu0.3_beta1", "4x2_mu0.3_beta1_drawn1000000"} < names
    assert max(map(len, names)) < 200


def scan_point(mu, subset, steps):
    columns = {"density": mu + noise(steps), "condensate": np.zeros(steps)}
    return analyze_point(made_up(columns, model=replace(UNSOLVED, mu=mu, subset=subset)))


def test_a_scan_has_one_row_per_point_and_one_note_per_kind_of_warning():
    cases = [(0.1, "none", 50), (0.2, "tslice", 1000), (0.3, "drawn:1e6", 60)]
    points = [scan_point(*case) for case in cases]
    heading, header, *rows, note = table(points).splitlines()
    assert "lattice 4x2, mass 0.0, beta 1.0" in heading
    assert header.split() == ["mu", "subset", "steps", "sign", "density", "warnings"]
    for row, point in zip(rows, points, strict=True):
        assert row.split()[:3] == [str(point.model.mu), point.model.subset.name, str(point.steps)]
        assert row[header.index("density") :].split()[0] == str(point.observables["density"])
    assert [row.endswith("[1]") for row in rows] == [True, False, True]
    assert note.endswith(f"(numbers for mu 0.1, subset none): {points[0].warnings[0]}")
    assert table(points, compact=False) == "\n\n".join(table([point]) for point in points)


@pytest.mark.parametrize("text", ["=1+1.h5", "+1.h5", "-1.h5", "@SUM(A1).h5", " =1"])
def test_text_never_becomes_a_formula_and_numbers_stay_numbers(text):
    _, row = csv.reader(io.StringIO(csv_text([{"name": text, "mu": -0.3, "plain": "a=b"}])))
    assert row == [f"'{text}", "-0.3", "a=b"]
