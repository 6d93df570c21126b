from dataclasses import replace

import numpy as np
import pytest

from hpcsubset import InputError
from hpcsubset.analysis.libraries import load_pyerrors
from hpcsubset.analysis.point import analyze_point
from hpcsubset.analysis.results import analyze_points
from hpcsubset.display.export import write_pyerrors

from support.histories import UNSOLVED, made_up, noise


@pytest.fixture
def exported(tmp_path):
    def export(result):
        write_pyerrors([result], tmp_path / "all.json")
        reader = load_pyerrors().input.json.load_json_dict
        (entry,) = reader(str(tmp_path / "all.json"), verbose=False, gz=False).values()
        return entry["observables"]

    return export


@pytest.mark.parametrize("lengths", [[40] * 64, [3000] * 2, [500, 3], [4000, *[20] * 50]])
def test_pyerrors_finds_our_errors_also_for_derived_quantities(exported, lengths):
    chains = []
    for seed, steps in enumerate(lengths):
        first, second = noise(steps, 3, seed), noise(steps, 3, 100 + seed)
        chains.append({"density": first, "polyakov": first + second, "plaquette": second})
    point = made_up(*chains)
    result = analyze_point(point)
    theirs = exported(result)
    theirs["plaquette"] = theirs["polyakov"] - theirs["density"]
    for name in chains[0]:
        theirs[name].gamma_method()
        assert theirs[name].value == pytest.approx(result.observables[name].value)
        assert theirs[name].dvalue == pytest.approx(result.observables[name].error, rel=0.03)


def test_a_systematic_error_is_exported(exported):
    point = made_up({"density": noise(400)})
    result = analyze_point(point)
    ours = result.observables["density"].with_systematic(0.1)
    theirs = exported(replace(result, observables=result.observables | {"density": ours}))
    theirs["density"].gamma_method()
    assert theirs["density"].dvalue == pytest.approx(ours.error)
    assert np.ptp(next(iter(theirs["density"].deltas.values()))) > 0


def test_the_replicas_span_steps_in_proportion_to_the_data(exported):
    result = analyze_point(made_up(*({"density": noise(n, 3, n)} for n in (5000, *range(6, 60)))))
    (steps,) = exported(result)["density"].idl.values()
    assert len(steps) == result.steps < steps[-1] <= 2 * result.steps


def test_the_pressure_comes_with_its_correlations(tmp_path):
    def point(mu):
        columns = {"density": 2 * mu + 0.3 * noise(500, seed=round(10 * mu))}
        return made_up(columns, model=replace(UNSOLVED, mu=mu))

    results = analyze_points([point(mu / 10) for mu in range(6)])
    write_pyerrors(results, tmp_path / "all.json.gz")
    read = load_pyerrors().input.json.load_json_dict(str(tmp_path / "all.json.gz"), verbose=False)
    theirs, ours = [each["observables"] for each in read.values()], [r.observables for r in results]
    for formula in (
        lambda x: x[5]["pressure"],
        lambda x: x[5]["pressure"] - x[4]["pressure"],
        lambda x: x[5]["pressure"] - 0.1 * x[3]["density"],
    ):
        (found := formula(theirs)).gamma_method()
        assert found.value == pytest.approx(formula(ours).value)
        assert found.dvalue == pytest.approx(formula(ours).error, rel=0.1)


@pytest.mark.parametrize(("steps", "cause"), [(4, "no result has an error"), (1000, "needs .*B")])
def test_what_cannot_be_exported_is_refused_at_once(tmp_path, monkeypatch, steps, cause):
    monkeypatch.setattr("hpcsubset.display.export._BYTES_PER_NUMBER", 10**12)
    with pytest.raises(InputError, match=cause):
        write_pyerrors([analyze_point(made_up({"density": noise(steps)}))], tmp_path / "a.json")
    assert not list(tmp_path.iterdir())
