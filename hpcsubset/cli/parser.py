"""A command line, read by the table of options. It forgives spelling, and errors are one line."""

import argparse
import os
import re
import textwrap
from collections.abc import Sequence
from typing import Any, NoReturn

from hpcsubset.errors import InputError
from hpcsubset.inputs import values
from hpcsubset.inputs.options import (
    LISTS,
    OPTIONS,
    Given,
    Option,
    described,
    groups_of,
)

_NEGATIVE = re.compile(r"-([\d.]|inf|nan)", re.IGNORECASE)
_NUMBER = re.compile(r"-?[\d.]*\d")
_CHANGED_DASH = re.compile(f"-?[{values.DASHES}]+-?(?=[a-zA-Z])")
_TIMES = ("x", "X", "\N{MULTIPLICATION SIGN}")


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        # An abbreviation in a user's script would break when a later release adds a flag.
        super().__init__(f"hpcsubset {command}", description=description, allow_abbrev=False)
        self._groups = groups_of(command)
        self._options = {_flag(each): each for group in self._groups.values() for each in group}
        self._can_negate = "input_file" in self._options  # --no-X turns off a switch of that file
        for flag, option in self._options.items():
            self.add_argument(flag, **self._how_to_take(option))

    def _how_to_take(self, option: Option) -> dict[str, Any]:
        if option.read is values.switch:
            action = argparse.BooleanOptionalAction if self._can_negate else "store_true"
            return {"action": action, "default": None}
        if option.read in LISTS:
            return {"action": "append"}
        return {"metavar": option.shown, "nargs": None if option.words == 1 else option.words}

    def format_help(self) -> str:
        forms = {1: "{} ", "?": "[{}] ", "+": "{} ... ", None: ""}
        files = "".join(forms[each.words].format(each.shown) for each in self._options.values())
        blocks = [f"usage: {self.prog} {files}[flags] [--help]"]
        blocks += (textwrap.fill(each, 88) for each in (self.description or "").split("\n\n"))
        for heading, group in self._groups.items():
            if entries := [described(self._label(each), each.meaning) for each in group]:
                blocks.append("\n".join([f"{heading}:", *entries]))
        return "\n\n".join(blocks) + "\n"

    def _label(self, option: Option) -> str:
        flag, value = _flag(option), option.shown or option.name.upper()
        if option.read is values.switch:
            return f"{flag}, --no-{flag[2:]}" if self._can_negate else flag
        return value if option.words else f"{flag} {value}"

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def read(self, words: Sequence[str]) -> Given:
        """The options that `words` give, with flags and file names in any order."""
        typed = vars(self._parse(words))
        return {
            option.name: option.read(option.name, typed[option.name])
            for option in self._options.values()
            if typed[option.name] is not None
        }

    def _parse(self, words: Sequence[str]) -> argparse.Namespace:
        tidy: list[str] = []
        for place, word in enumerate(words):
            previous = tidy[-1] if tidy else ""
            if word == "--":
                return self.parse_args([*tidy, *words[place:]])
            if word != "-h" and re.match("--|-[a-zA-Z]", word) and not _NEGATIVE.match(word):
                tidy.append(self._known_flag(word))
            elif self._continues(previous, word):
                tidy[-1] += word if "=" in previous else f"={word}"
            else:
                if not os.path.lexists(word):
                    self._refuse_stray(previous, word)
                tidy.append(word)
        return self.parse_intermixed_args(tidy)

    def _known_flag(self, word: str) -> str:
        typed, equals, value = word.partition("=")
        name = values.spelling(typed)
        flag = name.replace("_", "-")
        if flag not in self._option_string_actions:
            rows = (row for group in OPTIONS.values() for row in group if _flag(row) == flag)
            if commands := " ".join(row.commands for row in rows).split():
                self.error(f"the flag {flag} belongs to other commands: {', '.join(commands)}")
            known = (each for each in self._option_string_actions if each != "-h")
            hint = values.suggestion(flag, known, f"see {self.prog} --help")
            raise InputError(f"unknown flag {typed}: {hint}")
        if equals and self._is_switch(flag):
            self._refuse_value(flag)
        return flag + equals + value

    def _is_switch(self, flag: str) -> bool:
        return flag in self._option_string_actions and self._option_string_actions[flag].nargs == 0

    def _continues(self, previous: str, word: str) -> bool:
        """Whether `word` belongs to the flag before it, as in `--mu -0.3` or `--lattice 4 x 4`."""
        flag, equals, value = previous.partition("=")
        if not flag.startswith("--") or self._is_switch(flag):
            return False
        if not equals:
            return not word.startswith("-") or bool(_NEGATIVE.match(word))
        if flag == "--lattice" and (value.endswith(_TIMES) or word in _TIMES):
            return True
        return value.endswith(",") and self._options[flag].read is not values.path

    def _refuse_stray(self, previous: str, word: str) -> None:
        """Name the cause where `word` is neither a flag, nor its value, nor a file."""
        if dash := _CHANGED_DASH.match(word):
            raise InputError(
                f"{word} begins with a long dash, as a word processor makes of two hyphens: "
                f"type --{word[dash.end() :]}"
            )
        if f"--{values.spelling(word.partition('=')[0]).replace('_', '-')}" in self._options:
            self.error(f"{word} is no file: a flag begins with two hyphens, as in --{word}")
        if self._is_switch(previous) and word.lower() in (
            "true",
            "false",
            "yes",
            "no",
            "on",
            "off",
        ):
            self._refuse_value(previous)
        if re.match("--.*=", previous) and _NUMBER.fullmatch(word):
            typed = f"{previous.replace('=', ' ', 1)} {word}"
            raise InputError(f"{typed}: join a list with commas, and a lattice with x")

    def _refuse_value(self, flag: str) -> NoReturn:
        self.error(f"{flag} takes no value: give the flag alone, or leave it out")


def _flag(option: Option) -> str:
    return option.name if option.words else f"--{option.name.replace('_', '-')}"
