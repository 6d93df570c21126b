import json
import math
import shlex

import numpy as np
import pytest

from hpcsubset.cli.main import main
from hpcsubset.engines import instruction_sets
from hpcsubset.physics.gauge import mean_plaquette
from hpcsubset.storage.runs.run_file import read_run

from support.fields import field
from support.gauge_files import ildg, nersc
from support.launch import launch
from support.reference import FOLDER, weight_case

ALWAYS = {"sigma", "log_abs_sigma", "phase", "abs_mean", "plaquette"}
ALWAYS |= {"members", "engine", "ranks", "seconds"}
SHORT = "--steps 4 --warmup 2 --seed 1 --quiet"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in a folder that has the reference fields in links/."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "links").symlink_to(FOLDER / "links")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def weigh(command):
    def weigh(line):
        code, output, notes = command(f"weight {line} --json")
        assert code == 0, notes
        return json.loads(output, parse_constant=pytest.fail)

    return weigh


def test_the_json_has_the_reference_values(weigh):
    _, links, expect = weight_case("2x4-massive")
    found = weigh("links/2x4-massive.npy --mu -0.45 --mass 0.2 --derivatives --canonical")
    assert found.keys() >= ALWAYS
    for key in ("sigma", "abs_mean", "dsigma_dmu", "dsigma_dm"):
        assert found[key] == pytest.approx(expect[key], abs=1e-9 * expect["abs_mean"])
    assert list(found["canonical"]) == list(expect["canonical"])
    for baryons, value in expect["canonical"].items():
        assert found["canonical"][baryons] == pytest.approx(value, abs=1e-6)
    assert found["plaquette"] == mean_plaquette(links)
    assert (found["members"], found["ranks"]) == (3**7, 1)


@pytest.mark.parametrize("isa", instruction_sets.available())
def test_imaginary_mu_on_each_instruction_set(weigh, isa):
    expect = weight_case("4x2-imaginary-mu")[2]
    found = weigh(f"links/4x2-imaginary-mu.npy --mu 0.25j --mass 0.2 --isa {isa}")
    assert found["sigma"] == pytest.approx(expect["sigma"], abs=1e-6)
    assert (found["isa"], found["parameters"]["mu"]) == (isa, [0, 0.25])
    assert not found.keys() & {"dsigma_dmu", "dsigma_dm", "canonical"}


def test_a_long_strip_has_no_abs_mean_and_overflows_to_null(weigh, command):
    found = weigh("links/64x2-massless.npy --mu 3")
    assert (found["engine"], found["members"]) == ("strip", 3**65)
    assert (found["sigma"], found["abs_mean"]) == (None, None)
    assert found["log_abs_sigma"] == pytest.approx(3 * 128 * 3)
    decades = 1152 / math.log(10)
    text = command("weight links/64x2-massless.npy --mu 3")[1]
    assert f"({10 ** (decades % 1):.6f}" in text.replace("\n", " ")[: text.index("ln |sigma|")]
    assert f"i)e+{int(decades)}" in text


def test_a_canonical_weight_below_its_bound_is_null(weigh, command):
    links = field("4", "cold")[1]
    links[0, 0] = np.roll(np.eye(3), 1, axis=0)  # det D = z^3 + 2 + z^-3
    np.save("field.npy", links)
    found = weigh("field.npy --subset none --canonical")
    hidden = [baryons for baryons, value in found["canonical"].items() if value is None]
    assert hidden == ["-2/3", "-1/3", "1/3", "2/3"]
    assert found["canonical_log_abs"]["1/3"] is None
    assert found["canonical_log_bound"]["1/3"] < -20
    assert found["canonical_log_abs"]["0"] == pytest.approx(math.log(2))
    text = command("weight field.npy --subset none --canonical --derivatives")[1]
    assert text.count("below the bound") == 4


def test_a_weight_of_zero_is_not_passed_off_as_a_number(command):
    code, _, notes = command("weight links/4x2-cold.npy --subset none --boundary periodic")
    assert code == 0
    assert "may be zero" in notes


def test_a_run_file_gives_the_links_and_the_defaults(command, weigh):
    physics = "--mass 0.2 --beta 1 --flavours 2 --boundary periodic --subset tslice"
    line = f"run --lattice 4x2 --mu 0.1,0.3 {physics} --chains 2 --save-links-every 2 {SHORT}"
    assert command(line)[0] == 0
    point = read_run("run.h5").points[1]
    found = weigh("run.h5 --point 1 --chain 1")
    assert found["parameters"] == point.model.parameters()
    assert found["plaquette"] == mean_plaquette(point.chains[1].links)
    log_weights = point.chains[1].history["log_weight"]
    assert math.log(abs(found["sigma"][0])) == pytest.approx(log_weights[-1], abs=1e-9)
    earlier = weigh("run.h5 --point 1 --chain 1 --step 2")
    assert math.log(abs(earlier["sigma"][0])) == pytest.approx(log_weights[1], abs=1e-9)
    changed = weigh("run.h5 --point 1 --mass 0")
    assert changed["parameters"] == point.model.parameters() | {"mass": 0}
    assert command("weight run.h5")[0] == 2


@pytest.mark.parametrize("write", [nersc, ildg])
def test_gauge_files_serve_weight_and_start(command, weigh, tmp_path, write):
    links = field("2x2x2x2")[1]
    (tmp_path / "field").write_bytes(write(links, 32))
    np.save("stored.npy", links.astype(np.complex64))
    physics = "--subset collective --mass 0.1"
    assert weigh(f"field {physics}")["sigma"] == weigh(f"stored.npy {physics}")["sigma"]
    for name in ("field", "stored.npy"):
        line = f"run --lattice 2x2x2x2 {physics} --start {name} --output {name}.h5 {SHORT}"
        assert command(line)[0] == 0
    ends = [read_run(f"{name}.h5").points[0].chains[0].links for name in ("field", "stored.npy")]
    np.testing.assert_array_equal(*ends)
    assert np.abs(np.linalg.det(ends[0]) - 1).max() < 1e-13


def test_a_missing_checksum_is_a_note_beside_clean_json(command, tmp_path):
    (tmp_path / "field").write_bytes(nersc(field("2x2x2x2")[1], CHECKSUM=None))
    code, output, notes = command("weight field --subset none --json")
    assert (code, json.loads(output)["members"]) == (0, 1)
    assert "no checksum" in notes


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "LINKS"),
        ("absent.npy", "No such file"),
        ("links/4x2-cold.npy --lattice 2x4", "4x2, not 2x4"),
        ("links/4x2-cold.npy --mu 0.1,0.2", "one number"),
        ("links/4x2-cold.npy --mu 0,3", "decimal comma"),
        ("links/4x2-cold.npy --chain 1", "only a run file"),
        ("links/4x4-massless.npy --engine strip", "Nt x 2"),
        ("links/12x6-tslice.npy", "past the limit"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(command, line, cause):
    code, output, notes = command(f"weight {line}")
    assert (code, output, notes.count("\n")) == (2, "", 1)
    assert cause in notes


@pytest.mark.mpirun
def test_three_ranks_give_the_bits_of_one(weigh):
    line = "links/6x2-massless.npy --mu 0.3 --engine rank6 --derivatives --canonical"
    done = launch("weight", *line.split(), "--json", ranks=3)
    assert done.returncode == 0, done.stderr
    shared, alone = json.loads(done.stdout), weigh(line)
    assert shared == alone | {"ranks": 3, "seconds": shared["seconds"]}


@pytest.mark.mpirun
def test_a_bad_file_ends_all_ranks_with_one_line(tmp_path):
    (tmp_path / "field").write_bytes(ildg(field("2x2x2x2")[1])[:-300])
    done = launch("weight", tmp_path / "field", ranks=2)
    assert (done.returncode, done.stderr.count("cut short")) == (2, 1)
