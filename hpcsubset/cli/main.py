"""The frame around every command: which one runs, on which ranks, and its exit code."""

import importlib.util
import os
import shlex
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Literal, NamedTuple

from hpcsubset.cli.output import BAD_INPUT, FAILURE, divert_library_output, protect_streams
from hpcsubset.errors import InputError, SharedError
from hpcsubset.inputs import values
from hpcsubset.memory import OUT_OF_MEMORY, require_room_to_start
from hpcsubset.parallel import launcher, threads
from hpcsubset.parallel.stop import catching_signals, ended_by_sigterm, ignore_signals_until_exit
from hpcsubset.parallel.world import (
    abort_on_error,
    checked_world,
    is_first_rank,
    require_one_request,
    world,
)
from hpcsubset.progress import note
from hpcsubset.version import VERSION

_DESCRIPTION = "Lattice QCD at nonzero chemical potential by centre subsets."
_SECONDS_TO_SPEAK = 1.0


class Command(NamedTuple):
    """cli/<name>.py has its `execute(given) -> int`, and inputs/options.py has its options."""

    summary: str
    # together: on all ranks of one MPI job. first: on rank 0 alone, without MPI.
    # unchecked: on every process, even where the launcher does not fit the library.
    ranks: Literal["together", "first", "unchecked"] = "together"
    # Whether a stop signal during start-up is kept for the command, which then exits 75.
    resumable: bool = False


COMMANDS = {
    "run": Command("sample subsets by Monte Carlo, into a run file", resumable=True),
    "transition": Command("find the transition line: beta_c for each mu", resumable=True),
    "analyze": Command("observables and their errors, from run files", "first"),
    "status": Command("whether the jobs of run files are alive, and how far they are", "first"),
    "weight": Command("the weight of one link field's subset"),
    "exact": Command("exact results at beta = 0", "first"),
    "reproduce": Command("the paper's table and figures", resumable=True),
    "search": Command("look for link fields of negative weight", resumable=True),
    "bench": Command("time the engines on this machine"),
    "doctor": Command("check the installation, and say how to fix it", "unchecked"),
}


def program() -> int:
    """`main`, as all that a process does."""
    output = protect_streams()
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    code = main()
    if output.failure and code == 0:
        if isinstance(output.failure, BrokenPipeError):
            return 128 + signal.SIGPIPE
        note(f"error: cannot write the standard output: {output.failure.strerror}")
        code = FAILURE
    ignore_signals_until_exit()
    if code in (BAD_INPUT, FAILURE) and not is_first_rank():
        time.sleep(_SECONDS_TO_SPEAK)  # a launcher kills rank 0 as soon as another has failed
    return code


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with _first_rank_prints():
            return _dispatch(sys.argv[1:] if argv is None else argv)
    except (InputError, SharedError) as error:
        note(f"error: {' '.join(str(error).splitlines())}")
        return BAD_INPUT if isinstance(error, InputError) else FAILURE
    except MemoryError:
        note(f"error: {OUT_OF_MEMORY}")
        return FAILURE
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    finally:
        sys.stdout.flush()


def _dispatch(words: Sequence[str]) -> int:
    if not words:
        raise InputError(f"name a command: {', '.join(COMMANDS)} (see hpcsubset --help)")
    name = words[0].lower().replace("analyse", "analyze")
    if name == "--version":
        print(f"hpcsubset {VERSION}")
        return 0
    if name in ("--help", "-h"):
        print(_overview())
        return 0
    if name not in COMMANDS:
        nearest = values.suggestion(name, [*COMMANDS, "--help", "--version"])
        raise InputError(f"unknown command {words[0]!r}: {nearest} (see hpcsubset --help)")
    with catching_signals() if COMMANDS[name].resumable else nullcontext():
        return _run_command(name, words[1:])


def _run_command(name: str, words: Sequence[str]) -> int:
    ranks = COMMANDS[name].ranks
    if ranks == "first" and not is_first_rank():
        return 0 if launcher.leave_to_rank_0([name, *words]) else BAD_INPUT
    request = {"command": shlex.join([name, *words])}
    if "numpy" not in sys.modules:
        require_room_to_start()
        threads.default_to_one()
    _require_kernels()
    module = importlib.import_module(f"hpcsubset.cli.{name}")
    from hpcsubset.cli.parser import Parser  # it loads numpy

    try:
        arguments = Parser(name, module.__doc__).read(words)
    except SystemExit:  # argparse has printed the help
        return 0
    except InputError:
        if ranks != "first" and launcher.detect():  # the other ranks may have no such fault
            checked_world(request)
        raise
    execute: Callable[[dict[str, object]], int] = module.execute
    if ranks != "first":
        divert_library_output()
    if ranks == "unchecked":
        launcher.refuse_fatal_start()
        require_one_request(request)
    if ranks != "together":
        return execute(arguments)
    with ended_by_sigterm():
        checked_world(request)
    with abort_on_error(), threads.single_threaded(), _first_rank_prints():
        code = execute(arguments)
        sys.stdout.flush()
        world().barrier()  # srun kills rank 0 as soon as another rank has exited 75
    return code


def _require_kernels() -> None:
    """`python -m hpcsubset` in a checkout takes its sources, even where a build is installed."""
    if importlib.util.find_spec("hpcsubset.kernels.cpu") is None:
        raise SharedError(
            f"the kernels in {Path(__file__).parents[1]} are not compiled for this Python: "
            "run `make setup` in the checkout, or start the installed program from another folder"
        )


@contextmanager
def _first_rank_prints() -> Iterator[None]:
    if is_first_rank():
        yield
    else:
        with Path(os.devnull).open("w") as nowhere, redirect_stdout(nowhere):
            yield


def _overview() -> str:
    commands = [f"  {name:<12}{command.summary}" for name, command in COMMANDS.items()]
    return "\n".join(
        [
            "usage: [mpirun -n N] hpcsubset COMMAND [flags]",
            "       hpcsubset COMMAND --help",
            "       hpcsubset --version",
            f"\n{_DESCRIPTION}\n\ncommands:",
            *commands,
            "\nexit codes: 0 finished, 2 bad input, 75 stopped with a checkpoint, other: a failure",
        ]
    )
