from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcsubset.analysis.merging import merge
from hpcsubset.analysis.point import analyze_point
from hpcsubset.storage.runs.run_file import RunRecord

from support.histories import UNSOLVED, made_up, noise

QUENCHED = "phase-quenched"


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


SETTINGS = st.fixed_dictionaries(
    {
        "steps": st.sampled_from([0, 3, 40, 400]),
        "updates": st.sampled_from([0, 8]),
        "subset": st.sampled_from(["drawn:81", "drawn:243"]),
        "names": st.sets(st.sampled_from(["density", "plaquette", "phase_quenched_density"])),
        "note": st.sampled_from([(), ("a damaged checkpoint was skipped",)]),
    }
)


def varied_file(seed, steps, updates, subset, names, note):
    columns = {"sign": 0.5 + noise(steps + 1, seed=seed)[1:] / 9}
    columns |= {name: noise(steps + 1, 3, [seed, len(name)])[1:] for name in (*names, "log_weight")}
    record = made_up(columns, model=replace(UNSOLVED, subset=subset), ensemble=QUENCHED, seed=seed)
    options = replace(record.point.options, updates=updates)
    point = replace(record.point, automatic={"subset"}, options=options, steps=40)
    return Path(f"{seed}.h5"), RunRecord((replace(record, point=point),), steps, True, note)


def merged(files):
    ((record, warnings),) = merge(files)
    return analyze_point(record), warnings


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(SETTINGS, min_size=2, max_size=4), st.randoms())
def test_the_order_of_the_files_changes_nothing_and_nothing_is_lost(all_settings, random):
    files = [varied_file(seed, **each) for seed, each in enumerate(all_settings)]
    result, warnings = merged(files)
    other, other_warnings = merged(random.sample(files, len(files)))
    assert (other.summary(), other_warnings) == (result.summary(), warnings)
    assert result.steps == sum(each["steps"] for each in all_settings)
    assert {line for each in files for line in merged([each])[1]} <= set(warnings)
    for name in {name for each in all_settings if each["steps"] for name in each["names"]}:
        steps = sum(each["steps"] for each in all_settings if name in each["names"])
        assert result.observables[name].value is not None
        assert (steps < result.steps) == any(note.endswith(f" the {name}") for note in result.notes)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.lists(st.integers(0, 2), min_size=4, max_size=4), st.integers(1, 299))
def test_it_does_not_matter_which_file_holds_a_chain_or_an_older_copy_of_it(homes, cut):
    whole = made_up(
        *({"density": noise(300, 2, seed), "log_weight": noise(300)} for seed in range(4))
    )

    def file_of(name, chains):
        return Path(name), RunRecord((replace(whole, chains=tuple(chains)),), 300, True)

    pairs = list(zip(homes, whole.chains, strict=True))
    files = [file_of(f"{n}.h5", (c for home, c in pairs if home == n)) for n in set(homes)]
    copies = (replace(c, history={n: x[:cut] for n, x in c.history.items()}) for c in whole.chains)
    result, _ = merged([file_of("backup.h5", copies), *files])
    assert result.summary() == analyze_point(whole).summary()
