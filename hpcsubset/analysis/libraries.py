"""Load matplotlib and pyerrors: only once they are needed, and whatever the environment is."""

import os
import sys
import warnings
from contextlib import suppress
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn

import numpy as np


def load_with_matplotlib(name: str) -> ModuleType:
    """Import a module that uses matplotlib.

    matplotlib fails to load if MPLBACKEND names a backend that is not installed, as it does in a
    shell that a notebook started. Files need no backend. One that exists stays the user's choice.
    """
    if "matplotlib" not in sys.modules and (backend := os.environ.pop("MPLBACKEND", None)):
        try:
            settings = import_module("matplotlib").rcParams
        finally:
            os.environ["MPLBACKEND"] = backend
        with suppress(ValueError):
            settings["backend"] = backend
    return import_module(name)


@cache
def load_pyerrors() -> Any:
    """pyerrors imports `scipy.odr` for one kind of fit, and SciPy 1.19 has no such module."""
    with np.printoptions(), warnings.catch_warnings():  # pyerrors would change both
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            import_module("scipy.odr")
        except ImportError:
            sys.modules["scipy.odr"] = stand_in = ModuleType("scipy.odr")
            vars(stand_in).update(dict.fromkeys(("ODR", "Model", "RealData"), _no_odr))
            try:
                return load_with_matplotlib("pyerrors")
            finally:
                del sys.modules["scipy.odr"]
        return load_with_matplotlib("pyerrors")


def _no_odr(*arguments: object, **keywords: object) -> NoReturn:
    raise ImportError("this fit of pyerrors needs scipy.odr: install a SciPy older than 1.19")
