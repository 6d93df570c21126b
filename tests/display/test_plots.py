from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import hpcsubset
from hpcsubset import solve_exact
from hpcsubset.analysis.point import analyze_point
from hpcsubset.analysis.results import analyze_points
from hpcsubset.api.plot import save_figures
from hpcsubset.display.figures import all_drawings
from hpcsubset.display.point_figures import point_drawings
from hpcsubset.display.style import COLUMN_WIDTH
from hpcsubset.display.tables import table
from hpcsubset.inputs.model_input import read_model
from hpcsubset.storage.runs.run_file import Origin

from support.histories import made_up, noise, sampled


def at(lattice="4x2", ensemble="subset", steps=400, **physics):
    model = read_model(lattice, **{"mu": 0.3} | physics)
    point = made_up({"density": 1 + noise(steps)}, model=model, ensemble=ensemble)
    return analyze_point(point, exact="never")


def series(axes):
    """Of error bars: the colour, the marker, whether it is open, and the places."""
    lines = (each.lines[0] for each in axes.containers)
    return [
        (x.get_color(), x.get_marker(), x.get_mfc() == "white", [*x.get_xdata()]) for x in lines
    ]


def line(axes, label):
    (found,) = (each for each in axes.lines if each.get_label().startswith(label))
    return found.get_xydata()


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize(
    ("points", "names"),
    [
        ([{}], ["mu_4x2"]),
        ([{"mass": 0.1}, {"mass": 0.2}], ["mass_4x2_mu0.3"]),
        ([{"lattice": "2x2"}, {}], ["lattice_mu0.3"]),
        ([{"mu": 0.1, "subset": "none"}, {"mu": 0.2}], ["mu_4x2_mixed"]),
        ([{"mu": mu} for mu in (0, 0.1, 0.1j, 0.2j)], ["imaginary_mu_4x2", "mu_4x2"]),
        ([{"mu": 0.1j}], ["imaginary_mu_4x2"]),
        (
            [{"mass": mass, "beta": beta} for mass in (0, 1) for beta in (1, 2, 3)],
            ["beta_4x2_mu0.3", "mass_4x2_mu0.3"],
        ),
    ],
)
def test_each_scanned_parameter_gets_a_figure_before_the_points_get_theirs(points, names):
    stems = [each.stem for each in all_drawings([at(**x) for x in points], (), None, "never")]
    assert stems[: -len(points)] == [f"against_{name}" for name in names]


def test_colour_stands_for_physics_and_a_marker_for_the_subset_only_where_needed():
    points = [at(mu=0.1, mass=m, subset="none") for m in (0.2, 0.1)] + [at(mass=0.2), at(mass=0.1)]
    figure = hpcsubset.plot(points, observables="density", against="mu/T", exact="never")
    light, heavy = series(figure.axes[0])
    assert light[3] == heavy[3] == [0.4, 1.2]
    assert (light[0], light[1]) != (heavy[0], heavy[1])
    assert (legend(figure), figure.axes[0].get_xlabel()) == (["$am=0.1$", "$am=0.2$"], r"$\mu/T$")
    assert figure.get_figwidth() == COLUMN_WIDTH
    first, second = series(hpcsubset.plot([at(), at(subset="none")], exact="never").axes[0])
    assert (first[0] == second[0], first[1] == second[1]) == (True, False)


def test_a_point_with_a_warning_is_an_open_symbol():
    figure = hpcsubset.plot([at(mu=0.1), at(steps=20)], exact="never")
    assert [each[2:] for each in series(figure.axes[0])] == [(False, [0.1]), (True, [0.3])]
    assert "with a warning" in legend(figure)


def test_a_warning_on_the_pressure_casts_no_doubt_on_the_density():
    points = [sampled(read_model("8x2", mu=mu, subset="tslice"), 600) for mu in (0, 0.05, 1)]
    results = analyze_points(points, exact="never")
    assert "too coarse for the pressure" in table(results, ["pressure"])
    assert "too coarse" not in table(results, ["density"])
    last = results[-1]
    results[-1] = replace(last, warnings=last.pressure_warnings)
    figure = hpcsubset.plot(results, observables="pressure,density", exact="never")
    doubtful = [
        [x for *_, is_open, xs in series(axes) if is_open for x in xs] for axes in figure.axes
    ]
    assert (1 in doubtful[0], 1 in doubtful[1]) == (True, False)


@pytest.mark.parametrize(
    ("points", "exact"),
    [
        ([{"mu": 0.1}, {"mu": 0.4}], lambda x: solve_exact("4x2", mu=x)),
        (
            [{"mu": 0.1j}, {"mu": 0.4}],
            lambda x: solve_exact("4x2", mu=complex(x) ** 0.5 if x > 0 else 0),
        ),
        ([{"mass": 0.1}, {"mass": 1}], lambda x: solve_exact("4x2", mu=0.3, mass=x)),
        ([{"lattice": "6x2"}, {}], lambda x: solve_exact(("4x2", "6x2")[int(x)], mu=0.3)),
        ([{"beta": 0}, {"beta": 1}], lambda x: None if x else solve_exact("4x2", mu=0.3)),
    ],
    ids=["mu", "mu squared", "mass", "lattice", "beta"],
)
def test_the_exact_curve_is_drawn_where_there_is_one(points, exact):
    for x, y in line(hpcsubset.plot([at(**each) for each in points]).axes[0], "exact")[::7]:
        assert y == pytest.approx(getattr(exact(x), "density", np.nan), nan_ok=True, abs=1e-9)


def with_sign(mu, sign, spread=1e-3):
    signs = spread * noise(400)
    signs += sign - signs.mean()
    columns = {"sign": signs, "density": signs + spread * noise(400, seed=1)}
    columns["phase_quenched_density"] = 1 + noise(400)
    model = read_model("4x2", mu=mu, beta=1)
    return analyze_point(made_up(columns, model=model, ensemble="phase-quenched"))


@pytest.mark.parametrize(("least", "scale"), [(0.3, "linear"), (1e-3, "log"), (-1e-3, "linear")])
def test_a_small_sign_gets_a_logarithmic_axis_unless_that_would_hide_a_point(least, scale):
    (axes,) = hpcsubset.plot([with_sign(0.1, 0.5), with_sign(0.2, least)], observables="sign").axes
    low, high = axes.get_ylim()
    assert axes.get_yscale() == scale
    assert low < least < 0.5 < high


def test_an_unresolved_point_is_marked_and_sets_no_range():
    points = [with_sign(0.1, 0.5), with_sign(0.2, -1e-7)]
    density, sign = hpcsubset.plot(points).axes
    assert abs(points[1].observables["density"].value) > 10 > max(np.abs(density.get_ylim()))
    assert [each[3] for each in series(density)] == [[0.1]]
    assert line(density, "not resolved")[0, 0] == 0.2
    assert line(density, "phase-quenched")[:, 0].tolist() == [0.1, 0.2]
    assert line(sign, "upper limit").tolist() == [[0.2, pytest.approx(1e-4, rel=0.2)]]


def test_the_canonical_weights_of_all_runs_give_one_smooth_curve_and_the_series_at_zero():
    models = [read_model("2x2", mu=mu, mass=0.1) for mu in (0, 0.4, 0.8)]
    results = analyze_points([sampled(each, 400, canonical=True) for each in models])
    (axes,) = hpcsubset.plot(results, observables=["density"]).axes
    exact = np.vectorize(lambda mu: solve_exact("2x2", mu=mu, mass=0.1).density)
    places, values = line(axes, "reweighted").T
    gaps, error = values - exact(places), results[1].observables["density"].error
    assert places[0] == 0 < 0.8 <= places[-1]
    assert np.abs(np.diff(gaps)).max() < 0.4 * error
    assert np.abs(gaps).max() < 4 * error
    places, values = line(axes, "Taylor").T
    near = abs(places) < 0.2
    np.testing.assert_allclose(values[near], exact(places[near]), rtol=0.1, atol=1e-4)
    assert axes.get_ylim()[1] < 4 < np.abs(values).max()


def test_hot_and_cold_chains_are_drawn_together_with_the_plaquette_itself():
    sign = 0.2 + noise(100)
    chains = [{"sign": sign, "plaquette": sign * (level + noise(100) / 99)} for level in (0.3, 0.9)]
    point = made_up(*[chains[0]] * 6, *[chains[1]] * 6, ensemble="phase-quenched")
    starts = ["hot"] * 6 + ["cold"] * 6
    named = (
        replace(c, origin=Origin(f"{s}.h5", start=s))
        for c, s in zip(point.chains, starts, strict=True)
    )
    figure = next(point_drawings(analyze_point(replace(point, chains=tuple(named))))).made()
    assert legend(figure) == ["hot.h5, hot start", "cold.h5, cold start"]
    assert "8 of 12" in figure.legends[0].get_title().get_text()
    levels = [x for each in figure.axes[0].lines for x in np.round(each.get_ydata(), 1)]
    assert set(levels) == {0.3, 0.9}
    assert [axes.get_ylabel() for axes in figure.axes[-2:]] == [
        "probability density",
        "autocorrelation",
    ]
    FigureCanvasAgg(figure).draw()
    assert not any(
        figure.legends[0].get_window_extent().overlaps(x.get_tightbbox()) for x in figure.axes
    )


@pytest.mark.parametrize(
    ("results", "keywords", "cause"),
    [
        ([], {}, "what analyze or transition"),
        ("run.h5", {}, "what analyze or transition"),
        (None, {"against": "colour"}, "unknown axis"),
        (None, {"observables": "densty"}, "unknown observable"),
        (None, {"observables": "susceptibility"}, "no point has"),
    ],
)
def test_bad_input_is_refused(results, keywords, cause):
    with pytest.raises(hpcsubset.InputError, match=cause):
        hpcsubset.plot(at() if results is None else results, **keywords)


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
    save_figures([analyze_point(made_up(*histories))], tmp_path)
    assert {path.name.partition("_")[0] for path in tmp_path.iterdir()} == figures
