"""A command line, read by the table of options. It forgives spelling, and errors are one line."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.options import Given, Option, groups_of, read_targets

_NEGATIVE = re.compile(r"-([\d.]|inf|nan)", re.IGNORECASE)
_NUMBER = re.compile(r"-?[\d.]*\d")
_TIMES = ("x", "X", "\N{MULTIPLICATION SIGN}")


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        # An abbreviation in a user's script would break when a later release adds a flag.
        super().__init__(f"hpcsubset {command}", description=description, allow_abbrev=False)
        self._options: list[Option] = []
        for heading, options in groups_of(command).items():
            group = self.add_argument_group(heading)
            for option in options:
                name = option.name if option.words else f"--{option.name.replace('_', '-')}"
                meaning = option.meaning.replace("%", "%%")
                group.add_argument(name, help=meaning, **self._how_to_take(option))
                self._options.append(option)
        forms = {1: "{} ", "?": "[{}] ", "+": "{} ... ", None: ""}
        files = (forms[option.words].format(option.shown) for option in self._options)
        self.usage = f"%(prog)s {''.join(files)}[flags]"

    def _how_to_take(self, option: Option) -> dict[str, Any]:
        if option.read is values.switch:
            if any(each.name == "input_file" for each in self._options):  # which --no-... overrides
                return {"action": argparse.BooleanOptionalAction}
            return {"action": "store_true", "default": None}
        action = "append" if option.read in (values.words, read_targets) else "store"
        nargs = None if option.words == 1 else option.words
        return {"action": action, "metavar": option.shown, "nargs": nargs}

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def read(self, words: Sequence[str]) -> Given:
        """The options that `words` give, with flags and file names in any order."""
        typed = vars(self._parse(words))
        return {
            option.name: option.read(option.name, typed[option.name])
            for option in self._options
            if typed[option.name] is not None
        }

    def _parse(self, words: Sequence[str]) -> argparse.Namespace:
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
