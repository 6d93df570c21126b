"""Which build of the SIMD kernels runs."""

import os
from importlib import import_module
from types import ModuleType

from hpcsubset.errors import InputError
from hpcsubset.kernels import cpu

VARIABLE = "HPCSUBSET_ISA"


def available() -> tuple[str, ...]:
    """Those of avx512, avx2 and baseline that this CPU runs, fastest first."""
    return cpu.instruction_sets()


def choose(forced: str | None = None) -> str:
    """`forced`, else the one that HPCSUBSET_ISA names, else the fastest."""
    name = (forced or "auto").strip().lower()
    if name == "auto":
        name = os.environ.get(VARIABLE, "").strip().lower() or "auto"
    name = name.replace("-", "")
    if name == "auto":
        return available()[0]
    if name not in available():
        raise InputError(
            f"this CPU has no instruction set {name!r}: "
            f"set --isa or {VARIABLE} to one of auto, {', '.join(available())}"
        )
    return name


def kernel(name: str, isa: str) -> ModuleType:
    """The build for this instruction set of the kernel in cython_kernels/`name`/."""
    return import_module(f"hpcsubset.kernels.{name}_{isa}")
