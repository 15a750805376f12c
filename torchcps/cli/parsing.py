"""Flags from the table of options, with errors that name the cause."""

import argparse
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from torchcps.errors import InputError, suggestion
from torchcps.runs.settings import values
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.settings.options import OPTIONS, Settings, options_of


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            word = unknown[0].partition("=")[0]
            if word.startswith("--"):
                hint = suggestion(word, self._option_string_actions)
            else:
                hint = " Put quotes around text with spaces."
            self.error(f"unknown argument '{word}'.{hint}")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        sentence = message if message.endswith((".", "?")) else message + "."
        raise InputError(f"{sentence} See '{self.prog} --help'.")


def join_dashed_values(arguments: Sequence[str]) -> list[str]:
    """Turn `--model -ZZ` into `--model=-ZZ`, which argparse would otherwise take for two flags."""
    joined: list[str] = []
    for word in arguments:
        if joined and _is_dashed_value(word, previous=joined[-1]):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return joined


def _is_dashed_value(word: str, previous: str) -> bool:
    awaits_value = previous.startswith("--") and "=" not in previous
    has_one_dash = word.startswith("-") and not word.startswith("--")
    asks_for_help = word == "-h" and previous != "--model"
    return awaits_value and has_one_dash and not asks_for_help


def add_options(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    for name in names:
        option = OPTIONS[name]
        text = option.help
        if option.default is not None:
            text += f" (default: {str(option.default).lower()})"
        if option.parse is values.switch:
            parser.add_argument(option.flag, action=argparse.BooleanOptionalAction, help=text)
        else:
            action = "append" if option.repeats else "store"
            parser.add_argument(option.flag, metavar=option.metavar, action=action, help=text)


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named options that the user has typed."""
    typed = vars(arguments)
    return {name: typed[name] for name in names if typed[name] is not None}


def settings_of(arguments: argparse.Namespace) -> Settings:
    command = arguments.command
    return make_settings(command, given(arguments, options_of(command)))
