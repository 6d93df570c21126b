"""Observables between the betas of a scan: against closed forms, direct runs and Haar integrals."""

import json
import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

import hpcsubset
from hpcsubset.analysis.beta.scan import BetaScan, find_beta_scans
from hpcsubset.analysis.observables import OBSERVABLES
from hpcsubset.analysis.point import analyze_point
from hpcsubset.cli.main import main
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model

from support.agreement import assert_covers, slow
from support.histories import sampled
from support.reference import load
from support.released import copy_files
from support.two_phases import NO_SIGN, PLAQUETTES, TwoPhases

SIGNED = TwoPhases()


def test_the_errors_cover_the_truth_with_uneven_chains_and_mixed_subsets():
    pulls, exact = defaultdict(list), SIGNED.exact(4.91)
    for seed in range(100):
        scan = BetaScan(
            [
                SIGNED.run(4.88, 1500, seed, subset="reflected:65536"),
                SIGNED.run(4.92, 400, seed, chains=5, subset="reflected:16"),
                SIGNED.run(4.92, 1000, seed),
                SIGNED.run(4.96, 3000, seed, subset="reflected:256"),
            ]
        )
        for name in ("sign", "plaquette", "condensate", "plaquette_susceptibility"):
            pulls[name].append(scan.estimate(name, 4.91).against(exact[name]).pull)
    for each in pulls.values():
        assert_covers(each)


def test_one_run_at_its_own_beta_is_its_plain_mean():
    record = SIGNED.run(4.94, 8000)
    found, plain = BetaScan([record]).reweighted(4.94), analyze_point(record)
    for name, each in plain.observables.items():
        assert found.observables[name].value == pytest.approx(each.value, rel=1e-9)
        assert found.observables[name].error == pytest.approx(each.error, rel=0.3)


def test_a_noisy_subset_does_not_spoil_the_runs_of_a_better_one():
    good = [SIGNED.run(beta, 3000) for beta in (4.86, 4.9, 4.94)]
    alone, with_noise = (
        BetaScan(records).estimate("sign", 4.86)
        for records in (good, [*good, SIGNED.run(4.86, 6000, subset="none")])
    )
    assert with_noise.error < 1.1 * alone.error


def test_the_order_of_the_runs_does_not_matter():
    records = [SIGNED.run(4.9, 500), SIGNED.run(4.94, 700, subset="none"), SIGNED.run(4.92, 300)]
    forth, back = (BetaScan(each).estimate("plaquette", 4.92) for each in (records, records[::-1]))
    assert (forth.value, forth.error) == pytest.approx((back.value, back.error))


@pytest.mark.parametrize("beta", [4.3, 4.75, 5.6])
def test_where_the_runs_do_not_overlap_there_is_no_value_until_that_beta_is_run(beta):
    betas = [4.5, 4.52, 5.0, 5.03]
    found = NO_SIGN.scan(betas, 1000).reweighted(beta)
    assert {each.value for each in found.observables.values()} == {None}
    assert found.warnings[0].endswith(f"add a run at beta = {beta}")
    mended = NO_SIGN.scan([*betas, beta], 1000).estimate("plaquette", beta)
    assert abs(mended.against(NO_SIGN.exact(beta)["plaquette"]).pull) < 4


def test_runs_that_never_reach_the_plaquettes_of_the_full_theory_give_no_wrong_value():
    """The sign rises so fast with the plaquette that it shifts the histogram by 2.5 widths."""

    def run(beta):
        record = NO_SIGN.run(beta, 3000)
        history = record.chains[0].history
        history["sign"] = np.exp(shift * PLAQUETTES * (history["plaquette"] - 0.42))
        history["plaquette"] *= history["sign"]
        return record

    shift = 2.5 / NO_SIGN.spread
    alone = BetaScan([run(4.6)]).reweighted(4.6)
    assert alone.observables["plaquette"].value is None
    assert alone.warnings[0].endswith("or a run at beta = 4.66")
    found = BetaScan([run(4.6), run(4.66), run(4.72), run(4.78)]).estimate("plaquette", 4.6)
    assert abs(found.against(NO_SIGN.exact(4.6 + shift)["plaquette"]).pull) < 4


def test_a_step_without_a_sign_is_harmless():
    record = SIGNED.run(4.94, 1000)
    before = BetaScan([record]).estimate("plaquette", 4.93)
    for name in ("sign", "plaquette", "condensate"):
        record.chains[0].history[name][[0, 500]] = 0
    after = BetaScan([record]).estimate("plaquette", 4.93)
    assert after.value == pytest.approx(before.value, abs=0.2 * before.error)


def test_a_chain_that_is_not_thermalised_is_named():
    records = [NO_SIGN.run(beta, 2000) for beta in (4.8, 4.84)]
    records[1].chains[0].history["plaquette"][:100] += np.linspace(0.04, 0, 100)
    assert "at beta = 4.84, the start" in " ".join(BetaScan(records).reweighted(4.83).warnings)


def test_subsets_are_pooled_only_where_they_sample_one_weight():
    def scans(ensemble):
        models = (Model(Lattice((2, 2)), 0.3, 0.1, 1.0, subset=s) for s in ("none", "collective"))
        return find_beta_scans([(sampled(model, 5, ensemble=ensemble), ()) for model in models])

    assert [scan.parameters["subset"] for scan in scans("subset")] == ["none", "collective"]
    assert [scan.parameters["subset"] for scan in scans("phase-quenched")] == [None]


@pytest.mark.parametrize(
    ("lattice", "mu", "subset", "ensemble", "steps"),
    [
        ("2x2", 0.5, "collective", "phase-quenched", 2000),
        slow("2x2", 0.5, "none", "phase-quenched", 40_000),
        slow("2x2", 0.5, "collective", "subset", 20_000),
        slow("4x2", 0.4, "reflected:8", "subset", 8000),
        slow("2x2", 0.4j, "none", "phase-quenched", 20_000),
        slow("2x2x2", 0.6, "reflected:8", "phase-quenched", 8000),
        slow("2x2x2x2", 0.7, "reflected:16", "phase-quenched", 4000),
    ],
)
def test_every_observable_is_that_of_a_direct_run(lattice, mu, subset, ensemble, steps):
    model = Model(Lattice.parse(lattice), mu, 0.25, subset=subset)
    spacing = 2 / math.sqrt(model.lattice.plaquette_count)
    switches = {f"{kind}susceptibility": True for kind in ("", "number_", "polyakov_")}
    low, middle, high = (
        sampled(replace(model, beta=2 + k * spacing), steps, ensemble=ensemble, **switches)
        for k in (-1, 0, 1)
    )
    found, direct = BetaScan([low, high]).reweighted(2.0), analyze_point(middle)
    assert found.observables.keys() == direct.observables.keys()
    assert mu.imag or ensemble == "subset" or direct.observables["sign"].value < 0.9
    for name, expected in direct.observables.items():
        each = found.observables[name]
        if OBSERVABLES[name].is_of_step:
            gap = each.value - expected.value
            assert abs(gap) <= 4 * math.hypot(each.error, expected.error) + 1e-12, name
        else:
            assert each.value is None
            assert any(name in note for note in found.notes)


@pytest.mark.parametrize(("flavours", "steps"), [(1, 3000), slow(1, 60_000), slow(2, 60_000)])
def test_a_scan_gives_the_haar_integrals_beyond_its_ends(flavours, steps):
    cases = [case for case in load("haar") if case["flavours"] == flavours]
    model = Model(Lattice((2, 2)), cases[0]["mu"], cases[0]["mass"], 0, flavours, subset="none")
    models = (replace(model, beta=beta) for beta in (0.5, 1.5, 2.5))
    scan = BetaScan([sampled(model, steps, ensemble="phase-quenched") for model in models])
    for case in cases:
        found = scan.reweighted(case["beta"]).observables
        assert 1 - found["sign"].value > 10 * found["sign"].error
        for name in ("density", "condensate", "plaquette", "polyakov", "anti_polyakov"):
            error = math.hypot(found[name].error, case[name]["error"])
            assert abs(found[name].value - case[name]["value"]) < 4 * error < 12 / steps**0.5


def test_the_command_reweights_a_released_file(tmp_path, capsys):
    copy_files(tmp_path)
    file, figure = tmp_path / "reflected.h5", tmp_path / "band.png"
    assert main(["analyze", str(file), "--beta", "5.2,20", "--json", "--plot", str(figure)]) == 0
    inside, outside = json.loads(capsys.readouterr().out)
    assert inside["reweighted_from_beta"] == outside["reweighted_from_beta"] == [4, 5, 6]
    assert (inside["parameters"]["beta"], inside["parameters"]["subset"]) == (5.2, "reflected:8")
    low, _, high = (each.observables["plaquette"].value for each in hpcsubset.analyze(file))
    assert low < inside["observables"]["plaquette"]["value"] < high
    assert outside["observables"]["plaquette"]["value"] is None
    assert figure.stat().st_size


@pytest.mark.parametrize("task", [{"beta": 1.0}, {"transition": True}])
def test_subsets_that_change_the_action_are_refused(tmp_path, task):
    copy_files(tmp_path)
    with pytest.raises(hpcsubset.InputError, match=r"drawn:27 .* none, collective or reflected"):
        hpcsubset.analyze(tmp_path / "drawn.h5", **task)


def test_chains_of_such_a_subset_are_left_out_of_a_merged_point():
    good, bad = SIGNED.run(4.94, 500), SIGNED.run(4.94, 900, subset="drawn:27")
    scan = BetaScan([replace(bad, chains=(*bad.chains, *good.chains))])
    assert (scan.steps, scan.parameters["subset"]) == (500, "reflected:4096")
    assert "left out" in scan.reweighted(4.94).warnings[0]
