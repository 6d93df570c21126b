"""The names in `__all__`, with their arguments, defaults and fields."""

import dataclasses
import inspect
import json
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

import hpcsubset

RUN_KEYWORDS = """lattice mu mass beta flavours boundary subset engine isa steps warmup chains seed
    start ensemble proposal updates canonical susceptibility output resume point save_links_every
    checkpoint_every wall_time progress""".split()  # noqa: SIM905

SIGNATURES = {
    "run": f"input_file=None, *, {', '.join(f'{name}=None' for name in RUN_KEYWORDS)}",
    "analyze": "*files, mu=None, exact='quick', plot=None, pyerrors=None",
    "weight": "links, *, mu=0.0, mass=0.0, beta=0.0, flavours=1, boundary='antiperiodic', "
    "subset='full', engine='auto', isa=None, derivatives=False, canonical=False, mpi=False",
    "read_links": "path, lattice=None, *, point=None, chain=0, step=None",
    "solve_exact": "lattice, *, mu=0.0, mass=0.0, boundary='antiperiodic'",
}

FIELDS = {
    "CanonicalTerm": "log_z sign",
    "CanonicalWeight": "value log_abs phase log_bound",
    "Estimate": "value error tau_int exact pull",
    "ExactResult": "log_z sign density condensate susceptibility canonical",
    "LinkFile": "links model notes",
    "Neighbours": "densities overlap limits",
    "Outcome": "finished reason seed steps_done steps seconds",
    "PointAnalysis": "model ensemble chains steps effective_samples acceptance negative_weights "
    "sign_lower_bound passages observables neighbours warnings",
    "Weight": "sigma log_abs_sigma phase relative_error abs_mean log_abs_mean plaquette members "
    "engine isa ranks seconds dsigma_dmu dsigma_dm dlog_sigma_dmu dlog_sigma_dm canonical",
}

PHYSICS = "mu=0.0, mass=0.0, beta=0.0, flavours=1, boundary='antiperiodic', subset='full'"
SIGNATURES_0_2_0 = {
    "run": "input_file=None, *, target_error=None",
    "analyze": "*files, discard=0, select=None, progress=None",
    "weight": "links, *, draw=None",
    "history": "file, *, discard=0, select=None",
    "measure": "file, function, *, point=None, discard=0, progress=True",
    "members": f"links, *, {PHYSICS}, seed=None, draw=None",
}
FIELDS_0_2_0 = {
    "History": "parameters point chain columns",
    "LinkFile": "draw",
    "Outcome": "targets",
    "TargetReport": "point observable target relative value error trusted reached remark",
}

SIGNATURES_0_3_0 = {
    "run": "input_file=None, *, number_susceptibility=None",
    "dirac_matrix": "fields, *, mu=0.0, mass=0.0, boundary='antiperiodic'",
}
FIELDS_0_3_0 = {
    "Estimate": "systematic rounding",
    "Estimates": "estimates correlation",
    "ExactResult": "number_susceptibility imaginary_density",
    "Neighbours": "observable",
    "PointAnalysis": "canonical notes",
    "TargetReport": "steps",
}
METHODS_0_3_0 = {
    "Estimate": "is_rounding is_constant is_zero varies statistical with_systematic against "
    "summary",
    "Estimates": "values errors covariance",
}
ALL_SIGNATURES = [*SIGNATURES.items(), *SIGNATURES_0_2_0.items(), *SIGNATURES_0_3_0.items()]
ALL_FIELDS = [*FIELDS.items(), *FIELDS_0_2_0.items(), *FIELDS_0_3_0.items()]

DEFAULT_PHYSICS = {"mu": 0.0, "mass": 0.0, "beta": 0.0, "flavours": 1}
DEFAULT_PHYSICS |= {"boundary": "antiperiodic", "subset": "full"}


def test_no_name_has_left():
    names = {*dict(ALL_SIGNATURES), *dict(ALL_FIELDS), "InputError", "__version__"}
    assert names <= set(hpcsubset.__all__)
    assert issubclass(hpcsubset.InputError, ValueError)
    assert isinstance(hpcsubset.__version__, str)


@pytest.mark.parametrize(("name", "signature"), ALL_SIGNATURES)
def test_a_function_keeps_its_arguments_and_new_ones_are_optional(name, signature):
    released = inspect.signature(eval(f"lambda {signature}: None")).parameters
    present = inspect.signature(getattr(hpcsubset, name)).parameters
    for place, old in enumerate(released.values()):
        assert (present[old.name].kind, present[old.name].default) == (old.kind, old.default)
        if old.kind != old.KEYWORD_ONLY:
            assert list(present)[place] == old.name
    for new in (present[added] for added in present.keys() - released.keys()):
        assert new.default is not new.empty or new.kind == new.VAR_KEYWORD


@pytest.mark.parametrize(("name", "fields"), ALL_FIELDS)
def test_a_result_keeps_its_fields(name, fields):
    present = {field.name for field in dataclasses.fields(getattr(hpcsubset, name))}
    assert set(fields.split()) <= present


@pytest.mark.parametrize(("name", "methods"), METHODS_0_3_0.items())
def test_a_result_keeps_its_methods(name, methods):
    assert set(methods.split()) <= set(dir(getattr(hpcsubset, name)))


def test_run_takes_every_keyword():
    Path("input.toml").write_text('lattice = "4x4"\nmass = 0.5\n')
    shares = []
    given = {"lattice": [(2, 2)], "mu": np.array([0.1, 0.2]), "mass": None, "beta": "1"}
    given |= {"flavours": 1, "boundary": "periodic", "subset": "slices:1", "engine": "lu"}
    given |= {"isa": "baseline", "steps": 6, "warmup": 2, "chains": 2, "seed": 5, "start": "cold"}
    given |= {"ensemble": "subset", "proposal": "plain", "updates": 1, "canonical": False}
    given |= {"susceptibility": True, "output": Path("new.h5"), "resume": True, "point": 1}
    given |= {"save_links_every": 3, "checkpoint_every": timedelta(minutes=1), "wall_time": "1h"}
    given |= {"progress": lambda done, total: shares.append(done / total)}
    assert list(given) == RUN_KEYWORDS
    outcome = hpcsubset.run("input.toml", **given)
    assert isinstance(outcome, hpcsubset.Outcome)
    assert (outcome.finished, outcome.reason, outcome.seed) == (True, "", 5)
    assert (outcome.steps_done, outcome.steps, shares[-1]) == (12, 12, 1)
    (point,) = hpcsubset.analyze("new.h5", exact="never")
    assert [point.parameters[name] for name in ("mu", "mass", "beta")] == [0.2, 0.5, 1]


def test_run_keeps_its_defaults_and_returns_when_it_must_stop():
    outcome = hpcsubset.run(lattice="2x2", wall_time=1e-9)
    assert (outcome.finished, outcome.steps) == (False, 1000)
    assert outcome.reason
    assert hpcsubset.run(resume=True, steps=5).finished
    (point,) = hpcsubset.analyze("run.h5")
    assert point.parameters == {"lattice": "2x2", **DEFAULT_PHYSICS, "ensemble": "subset"}
    assert point.chains == 1


def test_analyze_gives_estimates_and_the_json_of_the_command(command):
    points = hpcsubset.analyze(["finished.h5"], mu=[0.3])
    printed = json.loads(command("analyze finished.h5 --mu 0.3 --json"))
    assert [point.summary() for point in points] == printed
    point = points[0]
    assert isinstance(point, hpcsubset.PointAnalysis)
    assert point.model.parameters() | {"ensemble": point.ensemble} == point.parameters
    assert isinstance(point.neighbours, hpcsubset.Neighbours)
    assert point.neighbours.summary() == printed[0]["neighbours"]
    assert isinstance(point.neighbours.densities[0.3], hpcsubset.Estimate)
    density = point.observables["density"]
    assert density.pull == pytest.approx((density.value - density.exact) / density.error)


def test_links_are_read_and_weighed():
    found = hpcsubset.read_links("finished.h5", "2x2", point=1, chain=1, step=6)
    assert isinstance(found, hpcsubset.LinkFile)
    assert (found.links.shape, found.notes) == ((2, 2, 2, 3, 3), ())
    assert (found.model.mu, found.model.mass, str(found.model.lattice)) == (0.4, 0.1, "2x2")
    result = hpcsubset.weight(found.links, mu=0.4, mass=0.1, derivatives=True, canonical=True)
    assert isinstance(result, hpcsubset.Weight)
    assert (result.members, result.ranks) == (27, 1)
    assert result.dsigma_dmu == pytest.approx(result.sigma * result.dlog_sigma_dmu)
    assert isinstance(result.canonical[0], hpcsubset.CanonicalWeight)
    terms = (term.value * np.exp(3 * b * 0.4 * 2) for b, term in result.canonical.items())
    assert sum(terms) == pytest.approx(result.sigma)


def test_a_run_reports_on_its_targets():
    targets = {"density": "50%", "plaquette": 0.2}
    outcome = hpcsubset.run(lattice="2x2", mu=0.3, seed=1, target_error=targets)
    assert all(isinstance(each, hpcsubset.TargetReport) for each in outcome.targets)
    assert [(each.observable, each.target, each.relative) for each in outcome.targets] == [
        ("density", 0.5, True),
        ("plaquette", 0.2, False),
    ]
    assert all(each.reached and each.trusted for each in outcome.targets)


def test_a_history_has_the_columns_of_the_estimates():
    chains = hpcsubset.history("drawn.h5", discard=2, select={"mu": 0.4})
    assert all(isinstance(each, hpcsubset.History) for each in chains)
    assert [(each.point, each.chain) for each in chains] == [(1, 0), (1, 1)]
    assert chains[0].columns["step"].tolist() == [3, 4, 5, 6]
    names = """accepted sign ratio log_weight density condensate polyakov anti_polyakov plaquette
        mass_curvature rounding repairs drift link_drift"""
    assert set(names.split()) <= set(chains[0].columns)
    (point,) = hpcsubset.analyze("drawn.h5", discard=2, select="mu=0.4")
    assert chains[0].parameters == point.parameters
    density, sign = (sum(c.columns[name].sum() for c in chains) for name in ("density", "sign"))
    assert point.observables["density"].value == pytest.approx(density / sign)


@pytest.mark.filterwarnings("ignore:over the saved links")
def test_the_members_of_a_stored_draw_give_its_weight_and_a_measurement():
    found = hpcsubset.read_links("drawn.h5", point=1, chain=1, step=4)
    assert (found.draw.shape, found.draw.dtype) == ((4, 2), np.uint8)
    physics = {"mu": 0.4, "mass": 0.1, "beta": 1, "subset": "drawn:27", "draw": found.draw}
    fields, weights = map(np.concatenate, zip(*hpcsubset.members(found.links, **physics)))  # noqa: B905
    result = hpcsubset.weight(found.links, **physics)
    assert fields.shape == (result.members, *found.links.shape)
    assert weights.sum().real / np.abs(weights).sum() == pytest.approx(
        result.sigma.real / result.abs_mean
    )
    two = hpcsubset.measure("drawn.h5", lambda u: np.full(len(u), 2.0), point=1, progress=False)
    assert isinstance(two, hpcsubset.Estimate)
    assert two.value == pytest.approx(2)


def test_the_exact_solver_gives_canonical_terms():
    result = hpcsubset.solve_exact((2, 2), mu=0.3, mass=0.1)
    assert isinstance(result, hpcsubset.ExactResult)
    assert isinstance(result.canonical[0], hpcsubset.CanonicalTerm)
    terms = (z.sign * np.exp(z.log_z + 3 * b * 0.3 * 2) for b, z in result.canonical.items())
    assert sum(terms) == pytest.approx(result.sign * np.exp(result.log_z))


def test_bad_input_raises_an_input_error():
    with pytest.raises(hpcsubset.InputError):
        hpcsubset.run(lattice="3x3")
