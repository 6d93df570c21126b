"""Which proposal a chain uses."""

from dataclasses import replace

from hpcsubset.engines.base import Engine
from hpcsubset.engines.choice import ENGINES
from hpcsubset.errors import InputError
from hpcsubset.sampling.options import ChainOptions
from hpcsubset.sampling.proposals.base import Poll, Proposal, keep_going
from hpcsubset.sampling.proposals.phase_quenched import PhaseQuenchedProposal
from hpcsubset.sampling.proposals.plain import PlainProposal
from hpcsubset.sampling.proposals.strip_sweep import StripSweep

KINDS: dict[str, type[Proposal]] = {
    "phase-quenched": PhaseQuenchedProposal,
    "plain": PlainProposal,
    "sweep": StripSweep,
}
PROPOSALS = ("auto", *KINDS)


def kind_of(options: ChainOptions, engine: type[Engine] = Engine) -> type[Proposal]:
    if options.proposal not in PROPOSALS:
        raise InputError(
            f"unknown proposal {options.proposal!r}: use one of {', '.join(PROPOSALS)}"
        )
    return KINDS[engine.proposal if options.proposal == "auto" else options.proposal]


def needs_members(options: ChainOptions) -> str:
    """What among the options needs an engine that visits the members, or ""."""
    preserved = kind_of(options).preserves if options.proposal != "auto" else None
    if options.sampled.needs_members:
        return f"the {options.ensemble} ensemble"
    if preserved and preserved.needs_members:
        return f"the {options.proposal} proposal"
    is_asked = "polyakov_susceptibility" in options.asked
    return "the susceptibility of the Polyakov loop" if is_asked else ""


def resolve(options: ChainOptions, engine_name: str) -> ChainOptions:
    """`options` with the proposal named, if they can run on this engine."""
    engine = ENGINES[engine_name]
    if options.proposal == "auto":
        options = replace(options, proposal=engine.proposal)
    if (needed := kind_of(options).engine) not in (None, engine_name):
        raise InputError(
            f"the {options.proposal} proposal needs the {needed} engine, not {engine_name}: "
            f"add --engine {needed} or leave out --proposal"
        )
    if (what := needs_members(options)) and not engine.has_abs_mean:
        raise InputError(
            f"{what} needs a mean over the members, and the {engine_name} engine visits none: "
            "take another engine, or leave that out"
        )
    return options


def make_proposal(engine: Engine, options: ChainOptions, poll: Poll = keep_going) -> Proposal:
    return KINDS[resolve(options, engine.name).proposal](engine, options, poll)
