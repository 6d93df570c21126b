"""The known answers in tests/reference."""

import json
from pathlib import Path

import numpy as np

from hpcsubset.physics.model import Model
from hpcsubset.physics.su3 import lattice_of

FOLDER = Path(__file__).parents[1] / "reference"


def load(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


WEIGHTS = {case["name"]: case for case in load("weights")}


def weight_case(name):
    """The model, the links and the expected values of one case of weights.json."""
    case = WEIGHTS[name]
    links = np.load(FOLDER / case["links"])
    mu = complex(*case["mu"]) if isinstance(case["mu"], list) else case["mu"]
    fields = {key: case[key] for key in ("mass", "beta", "flavours", "boundary", "subset")}
    return Model(lattice_of(links), mu=mu, **fields), links, case["expect"]
