import numpy as np
import pytest

from hpcsubset.analysis.point import analyze_point
from hpcsubset.inputs.model_input import read_model

from support.histories import made_up, noise, sampled

CASES = [
    ({"lattice": "2x2", "mu": 0.4, "mass": 0.1}, "subset"),
    ({"lattice": "2x2", "mu": 0.2j, "mass": 0.1}, "subset"),
    ({"lattice": "2x2", "mu": -0.3, "mass": 0.1, "subset": "tslice"}, "phase-quenched"),
]


def ratios(physics, ensemble, seed=1):
    point = sampled(read_model(**physics), 600, canonical=True, ensemble=ensemble, seed=seed)
    return analyze_point(point, mu=[]).canonical


@pytest.mark.parametrize(("physics", "ensemble"), CASES)
def test_the_ratios_are_the_exact_ones(physics, ensemble):
    found = ratios(physics, ensemble)
    assert list(found) == [1, 2]
    assert all(abs(each.pull) < 4 and each.error < 0.2 * each.exact for each in found.values())


@pytest.mark.slow
@pytest.mark.parametrize(("physics", "ensemble"), CASES)
def test_the_pulls_spread_as_they_should(physics, ensemble):
    pulls = [each.pull for s in range(50) for each in ratios(physics, ensemble, s).values()]
    print(f"{len(pulls)} pulls: mean {np.mean(pulls):.2f}, spread {np.std(pulls):.2f}")
    assert len(pulls) > 80
    assert abs(np.mean(pulls)) < 0.45
    assert 0.7 < np.std(pulls) < 1.3


def with_shares(shares, bounds=(), **given):
    columns = {f"canonical_q{q}": share for q, share in shares.items()}
    columns |= {f"canonical_bound_q{q}": np.full(3000, dict(bounds).get(q, 0.0)) for q in shares}
    return analyze_point(made_up(columns, **given))


def test_what_statistics_or_rounding_cannot_resolve_is_left_out():
    sound, spikes = 0.1 * np.exp(noise(3000) / 2), np.where(np.arange(3000) % 100, 0, 1e-3)
    shares = {0: 1 - sound, 3: sound, 6: spikes, 9: 1e-3 * noise(3000, seed=1), 12: 1e-14 * sound}
    result = with_shares(shares, {12: 1e-16})
    assert list(result.canonical) == [1, 3]
    assert result.canonical[3].against(0).pull == pytest.approx(0, abs=3)  # hiding it would bias
    fugacity = np.exp(3 * 0.3 * 4)
    assert result.canonical[1].value == pytest.approx(sound.sum() / (1 - sound).sum() / fugacity)
    assert [note.partition("where ")[2] for note in result.notes] == [
        "statistics cannot resolve it, at b = 2",
        "rounding cannot resolve it, at b = 4",
    ]


def test_a_tiny_ratio_keeps_its_error():
    shares = {0: np.full(3000, 0.5), 6: 0.5 + noise(3000) / 10}
    (ratio,) = with_shares(shares, model=read_model("256x2", mu=0.4, beta=1)).canonical.values()
    assert ratio.value == pytest.approx(np.exp(-6 * 0.4 * 256), rel=0.02, abs=0)
    assert ratio.error / ratio.value == pytest.approx(0.2 / 3000**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("physics", "is_shown"),
    [
        ({"lattice": "4", "subset": "none"}, False),
        ({"lattice": "4", "mu": 0.2j, "subset": "none"}, False),
        ({"lattice": "2x2", "flavours": 2, "subset": "none"}, False),
        ({"lattice": "4", "mass": 0.5, "subset": "none"}, True),
        ({"lattice": "4"}, True),
    ],
)
def test_whether_the_ratios_have_a_variance_is_known_before_the_run(physics, is_shown):
    for seed in range(3):
        point = sampled(read_model(**physics), 400, canonical=True, seed=seed, warmup=20)
        result = analyze_point(point, exact="never", mu=[])
        is_sound = not any("no variance" in text for text in result.warnings)
        assert (1 in result.canonical and is_sound) == is_sound == is_shown
