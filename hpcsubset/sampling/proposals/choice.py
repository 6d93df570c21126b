"""Which proposal a chain uses."""

from dataclasses import replace

from hpcsubset.engines.base import Engine
from hpcsubset.errors import InputError
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.base import Poll, Proposal
from hpcsubset.sampling.proposals.phase_quenched import PhaseQuenchedProposal
from hpcsubset.sampling.proposals.plain import PlainProposal
from hpcsubset.sampling.proposals.strip_sweep import StripSweep


def resolve(options: ChainOptions, engine_name: str) -> ChainOptions:
    """`options` with the proposal settled, if they can run on this engine."""
    on_strip = engine_name == "strip"
    if options.proposal == "auto":
        options = replace(options, proposal="sweep" if on_strip else "phase-quenched")
    if options.proposal == "sweep" and not on_strip:
        raise InputError(
            f"the sweep proposal needs the strip engine, not {engine_name}: "
            "add --engine strip or leave out --proposal"
        )
    for name, value in (("ensemble", options.ensemble), ("proposal", options.proposal)):
        if value == "phase-quenched" and on_strip:
            raise InputError(
                f"the phase-quenched {name} needs the mean of |w|, which the strip engine "
                f"does not have: take another engine or {name}"
            )
    return options


def make_proposal(engine: Engine, options: ChainOptions, poll: Poll) -> Proposal:
    name = resolve(options, engine.name).proposal
    if name == "sweep":
        return StripSweep(engine, options, poll)
    if name == "plain":
        return PlainProposal(engine.model, options.updates)
    return PhaseQuenchedProposal(engine.model, options.updates, engine.isa, poll)
