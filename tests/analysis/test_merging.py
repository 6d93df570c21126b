from dataclasses import replace
from pathlib import Path

import pytest

from hpcsubset.analysis.merging import merge
from hpcsubset.analysis.point import analyze_point
from hpcsubset.storage.runs.run_file import RunRecord

from support.histories import UNSOLVED, made_up, noise


def file(seed, subset, ensemble="phase-quenched", *, auto=False, steps=1000, **physics):
    columns = {"density": 1 + noise(steps, seed=seed), "log_weight": 9 * len(subset) + noise(steps)}
    model = replace(UNSOLVED, subset=subset, **physics)
    record = made_up(columns, model=model, ensemble=ensemble, seed=seed)
    record = replace(record, point=replace(record.point, automatic={"subset"} if auto else set()))
    return Path(f"{seed}.h5"), RunRecord((record,), steps, finished=True)


def test_subsets_that_auto_chose_are_merged_in_the_phase_quenched_ensemble():
    files = [file(1, "drawn:81", auto=True), file(2, "drawn:243", auto=True, steps=3000)]
    ((record, warnings),) = merge([*files, file(3, "drawn:81")])
    result = analyze_point(record)
    assert (result.model.subset.name, result.chains, result.steps) == ("drawn:243", 3, 5000)
    assert "drawn:243 (3000 steps), drawn:81 (2000 steps)" in warnings[0]
    assert result.observables["density"].error == pytest.approx(5000**-0.5, rel=0.1)
    assert result.effective_samples > 4000  # though the subsets' weights differ in size


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ([file(1, "none"), file(2, "tslice", auto=True)], "was named"),
        ([file(1, "full", "subset", auto=True), file(2, "full", auto=True)], "different weights"),
        ([file(1, "full", "subset"), file(2, "tslice", "subset")], "different weights"),
    ],
)
def test_results_that_stay_apart_get_the_reason_and_the_way_out(files, cause):
    (_, (first,)), (_, (second,)) = merge(files)
    assert all(words in first for words in ("2.h5", cause, "the same --subset"))
    assert "1.h5" in second


@pytest.mark.parametrize(
    "change", [{"mu": 0.3j}, {"mass": 0.1}, {"beta": 2}, {"flavours": 2}, {"boundary": "periodic"}]
)
def test_other_physics_is_never_merged(change):
    merged = merge([file(1, "none", auto=True), file(2, "none", auto=True, **change)])
    assert [warnings for _, warnings in merged] == [[], []]
