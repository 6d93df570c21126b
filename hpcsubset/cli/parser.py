"""An argument parser that forgives spelling, and whose errors are one line."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

from hpcsubset.errors import InputError
from hpcsubset.inputs import values

_NEGATIVE = re.compile(r"-([\d.]|inf|nan)", re.IGNORECASE)
_NUMBER = re.compile(r"-?[\d.]*\d")
_TIMES = ("x", "X", "\N{MULTIPLICATION SIGN}")


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str | None) -> None:
        # An abbreviation in a user's script would break when a later release adds a flag.
        super().__init__(prog, description=description, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def read(self, words: Sequence[str]) -> argparse.Namespace:
        """Parse `words`, with flags and file names in any order."""
        tidy: list[str] = []
        for place, word in enumerate(words):
            if word == "--":
                return self.parse_args([*tidy, *words[place:]])
            if word.startswith("--"):
                tidy.append(self._known_flag(word))
            elif tidy and tidy[-1].startswith("--") and self._continues(tidy[-1], word):
                tidy[-1] += word if "=" in tidy[-1] else f"={word}"
            elif tidy and re.match("--.*=", tidy[-1]) and _NUMBER.fullmatch(word):
                typed = f"{tidy[-1].replace('=', ' ', 1)} {word}"
                raise InputError(f"{typed}: join a list with commas, and a lattice with x")
            else:
                tidy.append(word)
        return self.parse_intermixed_args(tidy)

    def _known_flag(self, word: str) -> str:
        typed, equals, value = word.partition("=")
        flag = values.spelling(typed).replace("_", "-")
        if flag not in self._option_string_actions:
            nearest = values.suggestion(flag, self._option_string_actions)
            raise InputError(f"unknown flag {typed}: {nearest}")
        return flag + equals + value

    def _continues(self, previous: str, word: str) -> bool:
        """Whether `word` belongs to the flag before it, as in `--mu -0.3` or `--lattice 4 x 4`."""
        flag, equals, value = previous.partition("=")
        if not equals:
            takes_one = self._option_string_actions[flag].nargs in (None, "?")
            return takes_one and (not word.startswith("-") or bool(_NEGATIVE.match(word)))
        if flag == "--lattice" and (value.endswith(_TIMES) or word in _TIMES):
            return True
        return value.endswith(",")
