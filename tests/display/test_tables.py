import csv
import io
from dataclasses import replace
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest

from hpcsubset.analysis.point import analyze_point
from hpcsubset.display.names import label
from hpcsubset.display.spreadsheet import csv_text
from hpcsubset.display.tables import Results, table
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
    columns = {"density": mu.real + noise(steps), "condensate": np.zeros(steps)}
    return analyze_point(made_up(columns, model=replace(UNSOLVED, mu=mu, subset=subset)))


def test_a_scan_has_its_rows_in_order_and_all_warnings_with_one_mark_for_each_kind():
    cases = [(0.1, "none", 50), (0.2, "tslice", 1000), (0.3, "drawn:1e6", 60)]
    points = [scan_point(*case) for case in cases]
    heading, header, *rows, first, second = table(points[::-1]).splitlines()
    assert "lattice 4x2, mass 0.0, beta 1.0" in heading
    assert header.split() == ["mu", "subset", "steps", "sign", "density", "warnings"]
    for row, point in zip(rows, points, strict=True):
        assert row.split()[:3] == [str(point.model.mu), point.model.subset.name, str(point.steps)]
        assert row[header.index("density") :].split()[0] == str(point.observables["density"])
    assert [row.endswith("[1]") for row in rows] == [True, False, True]
    assert first == f"  [1] warning (for mu 0.1, subset none): {points[0].warnings[0]}"
    assert second.endswith(points[2].warnings[0])
    assert table(points, compact=False) == "\n\n".join(table([point]) for point in points)


def test_the_columns_are_those_that_were_named_also_in_a_notebook():
    points = [scan_point(mu, "none", 1000) for mu in (0.3, 0.1, 0.2j)]
    results = Results(points, ["condensate", "density"])
    _, header, *rows = repr(results).splitlines()
    assert header.split() == ["mu", "steps", "condensate", "density"]
    assert [row.split()[0] for row in rows[:3]] == ["0.2j", "0.1", "0.3"]
    assert results == points
    cells = [
        [x.text for x in row] for row in fromstring(f"<p>{results._repr_html_()}</p>").iter("tr")
    ]
    assert [row[:4] for row in cells] == [line.split()[:4] for line in (header, *rows[:3])]
    assert "density" not in table(points[:1], ["sign"])


@pytest.mark.parametrize("text", ["=1+1.h5", "+1.h5", "-1.h5", "@SUM(A1).h5", " =1"])
def test_text_never_becomes_a_formula_and_numbers_stay_numbers(text):
    _, row = csv.reader(io.StringIO(csv_text([{"name": text, "mu": -0.3, "plain": "a=b"}])))
    assert row == [f"'{text}", "-0.3", "a=b"]
