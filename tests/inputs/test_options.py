import inspect
import re

import pytest

import hpcsubset
from hpcsubset.bench import suite
from hpcsubset.cli.main import COMMANDS
from hpcsubset.inputs.options import OPTIONS, groups_of, keys_of
from hpcsubset.reproduce import plan
from hpcsubset.runs.settings import make_settings


def test_each_row_is_for_known_commands_and_none_has_a_name_twice():
    rows = [row for group in OPTIONS.values() for row in group]
    assert {command for row in rows for command in row.commands.split()} == set(COMMANDS)
    for command in COMMANDS:
        names = [row.name for group in groups_of(command).values() for row in group]
        assert len(set(names)) == len(names)


def test_the_defaults_in_the_help_of_run_are_the_real_ones():
    keys = keys_of("run")
    usual = {"lattice": keys["lattice"].read("lattice", "2x2")}
    stated = {
        name: key.read(name, found[1] or found[2])
        for name, key in keys.items()
        if (found := re.search(r"\(default ([\w.]+)|([\w-]+) \(default\)", key.meaning))
    }
    assert {"mu", "steps", "warmup", "subset", "output", "checkpoint_every"} <= stated.keys()
    del stated["isa"]  # auto is None there
    assert make_settings(usual | stated) == make_settings(usual)


def test_the_help_names_every_part_and_preset():
    for meaning, names in [
        (keys_of("bench")["parts"].meaning, suite.PARTS),
        (keys_of("reproduce")["part"].meaning, plan.PARTS),
        (keys_of("reproduce")["preset"].meaning, plan.PRESETS),
    ]:
        assert set(names) <= set(re.findall(r"[\w-]+", meaning))


@pytest.mark.parametrize(
    "function", [hpcsubset.run, hpcsubset.solve_exact, hpcsubset.weight, hpcsubset.read_links]
)
def test_help_describes_every_parameter(function):
    described = re.findall(r"^  (\w+)\n {6}\w", function.__doc__, re.MULTILINE)
    assert described == list(inspect.signature(function).parameters)


def test_a_keyword_may_be_spelled_as_its_flag_may(tmp_path):
    hpcsubset.run(lattice="2^2", flavors=2, Steps=2, warmup=0, output=tmp_path / "run.h5")
    assert hpcsubset.read_links(tmp_path / "run.h5").model.flavours == 2
    with pytest.raises(TypeError, match="no keyword nf: here it is called flavours"):
        hpcsubset.run(lattice="2x2", nf=2)


def test_python_reads_values_as_the_command_line_does(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    hpcsubset.run(lattice="2x2", mu=[0, 0.3], steps=2, warmup=0, output="~/run.h5")
    file = hpcsubset.read_links("~/run.h5", "2\N{SUPERSCRIPT TWO}", point="1")
    found = hpcsubset.weight(file.links, engine="Rank-6", canonical="no", derivatives="yes")
    assert (file.model.mu, found.engine, found.canonical) == (0.3, "rank6", None)
    assert found.dsigma_dmu is not None
