"""Nothing that defines a point may be lost on its way through a run file."""

from dataclasses import fields, replace
from types import SimpleNamespace

import pytest

from hpcsubset.inputs.options import keys_of
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import PARAMETERS, Model
from hpcsubset.sampling.options import UNFLAGGED, ChainOptions
from hpcsubset.storage.runs import description
from hpcsubset.storage.runs.description import Description, Point

POINT = Point(Model(Lattice((4, 2)), 0.3j, 0.1, 2.0, 2, "periodic", "tslice"))


def through_json(point, edit=lambda text: text):
    text = Description(1, (point,), (("chain", "step"),), "hot", 0, 60.0, ()).to_json()
    return Description.from_json(edit(text).encode(), None).points[0]


@pytest.mark.parametrize("name", [each.name for each in fields(ChainOptions)])
def test_every_option_of_a_chain_is_stored(name):
    default = getattr(POINT.options, name)
    other = {bool: not default, int: 7, str: "phase-quenched", tuple: ("density",)}[type(default)]
    other = "shells" if name == "route" else other
    point = replace(POINT, options=replace(POINT.options, **{name: other}))
    assert through_json(point) == point != POINT


def test_every_parameter_and_option_has_a_flag():
    options = {each.name for each in fields(ChainOptions)} - {*UNFLAGGED}
    assert keys_of("run").keys() >= {*PARAMETERS, *options}


def test_a_new_parameter_changes_the_stream_unless_it_has_its_default(monkeypatch):
    def stream(twist):
        return Point(SimpleNamespace(**vars(POINT.model), twist=twist)).stream(1, 0)

    released = POINT.stream(1, 0)
    monkeypatch.setattr(description, "PHYSICS", (*PARAMETERS, "twist"))
    monkeypatch.setattr(description, "Model", lambda lattice: SimpleNamespace(twist=0.0))
    assert stream(0.0) == released != stream(0.5)


@pytest.mark.parametrize(
    ("extents", "subset", "reason", "engine", "ensemble", "chosen"),
    [
        ((4, 4), "drawn:9", "a pilot", "tree", "phase-quenched", "subset ensemble engine"),
        ((4, 4), "drawn:9", "a pilot", "lu", "subset", "subset"),
        ((4, 2), "full", "a pilot", "strip", "subset", "subset ensemble engine"),
        ((4, 2), "drawn:9", "a pilot", "tree", "phase-quenched", "subset engine"),
        ((4, 4), "tslice", "", "tree", "phase-quenched", "engine"),
        ((4, 4), "tslice", "", "tree", "subset", "ensemble engine"),
    ],
)
def test_in_older_formats_a_default_counts_as_chosen(
    extents, subset, reason, engine, ensemble, chosen
):
    options = ChainOptions(ensemble=ensemble, proposal="plain", updates=2)
    model = Model(Lattice(extents), subset=subset)
    point = Point(model, engine=engine, options=options, subset_reason=reason)
    assert not through_json(point).automatic
    older = through_json(point, lambda text: text.replace('"automatic": [], ', ""))
    assert older.automatic == set(chosen.split())
