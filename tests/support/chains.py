"""Chains in one process, from a few keywords."""

from dataclasses import fields

from hpcsubset.analysis.estimates import estimate
from hpcsubset.engines.base import sum_alone
from hpcsubset.engines.choice import make_engine
from hpcsubset.physics.lattice import Lattice
from hpcsubset.physics.model import Model
from hpcsubset.sampling.chain import Chain
from hpcsubset.sampling.options import ChainOptions


def model_of(lattice, **physics):
    return Model(Lattice.parse(lattice), **physics)


def new_chain(lattice, engine="auto", seed=1, start="hot", summation=sum_alone, **settings):
    """`settings` are the fields of `Model` and of `ChainOptions`."""
    names = {field.name for field in fields(ChainOptions)} & set(settings)
    options = ChainOptions(**{name: settings.pop(name) for name in names})
    engine = make_engine(model_of(lattice, **settings), engine)
    return Chain(engine, options, (seed,), summation, start)


def measured(history, name):
    """The `Estimate` of one observable."""
    return estimate([history[name]], None if name == "sign" else [history["sign"]])
